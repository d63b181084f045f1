"""Reading users' files, and demography."""
