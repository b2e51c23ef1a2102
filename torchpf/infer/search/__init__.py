"""The search for the parameters of the highest likelihood."""
