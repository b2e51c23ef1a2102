"""Batched minimisers. They know nothing of filters."""
