"""What the inference of parameters returns."""
