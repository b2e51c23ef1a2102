"""Covariances, curvatures, and the algebra of ensemble updates and tridiagonal systems."""
