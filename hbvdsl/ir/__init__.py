"""The checked model, as immutable data. Nothing here imports JAX."""
