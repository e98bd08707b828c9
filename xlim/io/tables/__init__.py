"""Catalogues and tables of power."""
