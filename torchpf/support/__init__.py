"""Argument checks, error types, memory limits, the module base and atomic files."""
