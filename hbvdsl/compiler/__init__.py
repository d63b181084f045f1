"""Passes over the IR, and its lowering to JAX."""
