"""Fitting a population: its marginal likelihood as an objective, and the search for its peak."""
