"""Sequential Monte Carlo that tempers the likelihood."""
