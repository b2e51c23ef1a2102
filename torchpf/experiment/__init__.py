"""Configuration, presets, sweeps, plots, reports and the command line."""
