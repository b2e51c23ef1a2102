"""The minima of the cost F of a window, and the maps that turn them into samples."""
