"""Reconstructions that fit a smooth covariance, and then each galaxy's own flux."""
