"""Syntax tree to IR: names, axes, units and diagnostics."""
