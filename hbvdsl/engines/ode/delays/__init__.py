"""Delay differential equations, by the method of steps."""
