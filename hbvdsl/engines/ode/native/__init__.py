"""The lean loop's steps as machine code, for large models on a CPU."""
