"""Particle filters that need no minimisation: resample, move, weigh."""
