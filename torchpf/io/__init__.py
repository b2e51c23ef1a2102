"""Reading observations from files and tables."""
