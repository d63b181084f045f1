"""The likelihood of a stochastic model, by a particle filter."""
