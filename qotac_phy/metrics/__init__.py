"""Measure a link: the bound of the ideal model, and the error against the true values."""
