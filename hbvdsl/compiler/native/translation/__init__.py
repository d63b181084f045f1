"""Compiles a traced JAX function, loops and all, as one call to native code."""
