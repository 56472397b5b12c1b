"""Experiments: predict a link, fit priors, sweep settings, and reproduce the paper's figures."""
