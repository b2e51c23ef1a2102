"""One assimilation method a file."""
