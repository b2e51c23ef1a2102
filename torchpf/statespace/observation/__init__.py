"""Observation models: the law of the observed values, given the state."""
