"""A language and compiler for disease models."""
