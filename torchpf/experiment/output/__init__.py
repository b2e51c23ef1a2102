"""What a point writes: its folder, scores, tables, plots and curves."""
