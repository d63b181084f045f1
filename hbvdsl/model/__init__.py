"""A compiled model: windows, draws and simulation."""
