"""The cost F of a window, in path variables or in noise variables."""
