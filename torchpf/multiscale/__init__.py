"""Models with slow and fast variables, and the averaging over the fast ones."""
