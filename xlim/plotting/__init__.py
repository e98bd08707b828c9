"""Figures of cubes and spectra."""
