"""Comparing scenarios: frontiers, sensitivity and policy choice."""
