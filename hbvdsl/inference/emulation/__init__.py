"""A Gaussian process that stands in for a costly model. It only ever proposes draws."""
