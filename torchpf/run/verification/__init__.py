"""Scores of forecasts against the observations themselves, for records without a truth."""
