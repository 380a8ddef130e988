"""The gridtrack daemon and command line."""
