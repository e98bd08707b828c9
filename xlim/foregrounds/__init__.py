"""Spectral modes of the foregrounds, their removal, and the signal that it costs."""
