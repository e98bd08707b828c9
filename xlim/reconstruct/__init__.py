"""Recovering a line's map from its own data and other tracers."""
