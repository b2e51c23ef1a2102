"""Where variables and sensors lie, and which are near each other."""
