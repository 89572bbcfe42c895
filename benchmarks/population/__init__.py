"""Populations: accuracy, coverage, scale, and other software."""
