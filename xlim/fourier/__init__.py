"""Transforms, weights and bins, on plain arrays."""
