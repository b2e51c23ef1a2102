"""Figures of results. Importing these modules imports matplotlib, so callers do so late."""
