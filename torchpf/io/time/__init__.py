"""From the times in a table to model steps."""
