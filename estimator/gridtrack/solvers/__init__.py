"""A scan and a start go in, and a solution comes out. Nothing given is ever changed."""
