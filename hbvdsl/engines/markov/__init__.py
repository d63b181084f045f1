"""The Markov cohort engine."""
