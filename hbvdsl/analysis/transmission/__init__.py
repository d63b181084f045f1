"""How a program spreads infection, which is what a reproduction number needs."""
