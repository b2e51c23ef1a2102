"""Batched minimisers, independent of the filters that use them."""
