"""FITS cubes."""
