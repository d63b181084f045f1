"""Batches, devices, clusters and checkpoints."""
