"""What a run returns: `Result`, its files and its scores."""
