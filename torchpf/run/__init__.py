"""The engine that feeds observations to a method, and the functions that use it."""
