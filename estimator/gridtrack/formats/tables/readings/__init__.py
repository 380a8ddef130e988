"""The readings table, in its long and its wide layout."""
