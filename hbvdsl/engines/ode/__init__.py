"""Flows as ordinary differential equations."""
