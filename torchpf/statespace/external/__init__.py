"""Dynamics from a model outside torch, which runs one member at a time on an executor."""
