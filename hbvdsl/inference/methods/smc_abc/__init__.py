"""Sequential Monte Carlo for approximate Bayesian computation."""
