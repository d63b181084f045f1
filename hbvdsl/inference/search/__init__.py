"""Searches for the modes of the posterior."""
