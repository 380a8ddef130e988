"""What the points in service can see, and what to add where they cannot."""
