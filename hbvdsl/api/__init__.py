"""The public surface, which joins results to their reports."""
