"""Timings and long fits. Run one with `python -m benchmarks.NAME`."""
