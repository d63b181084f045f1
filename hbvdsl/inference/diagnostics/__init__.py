"""Whether a fit can be trusted: convergence, and checks against the data."""
