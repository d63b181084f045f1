"""The stochastic engine, which counts whole people."""
