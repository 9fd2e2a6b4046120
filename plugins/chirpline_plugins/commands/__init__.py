"""Commands that need plugins. They import heavy libraries inside functions, so `--help` is quick."""
