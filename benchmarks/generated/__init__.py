"""Random specs as text, and their meaning. Only `checks` and `equations` import hbvdsl."""
