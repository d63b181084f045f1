"""The Gambia model's population run, written by hand for other tools, from the paper's equations."""
