"""The parts of a state-space model, and the observations that it explains."""
