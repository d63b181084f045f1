"""Machine code for a large model's steps: its graph, the loops over it, and their link to XLA."""
