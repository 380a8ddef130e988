"""The config file's settings, and loading the grid that they name."""
