"""What a run returns: `Result` and `Forecast`, with their files, scores, tables and plots."""
