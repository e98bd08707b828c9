"""Filters that multiply each mode by a gain: their design, guards and use."""
