"""Constant parameters that are estimated as a part of the state."""
