"""What makes two runs the same run, so that one never goes on from the other's files."""
