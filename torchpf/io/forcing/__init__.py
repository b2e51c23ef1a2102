"""Inputs: from the rows of a table to one row for each model step."""
