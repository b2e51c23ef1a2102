"""One physical model a file."""
