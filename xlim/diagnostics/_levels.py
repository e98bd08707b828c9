"""Levels of significance that the checks share, in sigma."""

DETECTION, CERTAIN = 3.0, 5
