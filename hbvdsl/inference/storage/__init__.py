"""A fit's folder and its checkpoint."""
