"""The particle filter that a user's own proposal steers."""
