"""The posterior: priors, likelihoods, and a model as a function of normal scores."""
