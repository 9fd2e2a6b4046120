"""The built-in plugins. They register as any other does, and use only the public names of `chirpline`."""
