"""Random streams, weights, resampling, derivatives and integrators."""
