"""Blocks, threads, scratch files and clusters. There is no science here, and no FFT."""
