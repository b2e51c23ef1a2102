"""Running the points of a grid, on this machine or on a cluster."""
