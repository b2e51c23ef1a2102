"""Smoothing by a backward pass over the particles of any particle filter."""
