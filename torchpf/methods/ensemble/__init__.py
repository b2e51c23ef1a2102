"""Ensemble Kalman filters, global and local."""
