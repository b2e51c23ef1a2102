"""Observations in long form: a row for each value, with its time and its place."""
