"""The types that stages exchange and the base classes of plugins. `chirpline` exports the public ones."""

__version__ = "0.1.0"
