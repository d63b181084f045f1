"""Particle Markov chain Monte Carlo, for the stochastic engine."""
