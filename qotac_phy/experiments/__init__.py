"""Studies: predictions, fitted priors, sweeps, the paper's figures, and plots."""
