"""Priors, objectives and the methods of fitting."""
