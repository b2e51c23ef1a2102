"""Random streams, covariances, weights, resampling, linear algebra and compilation."""
