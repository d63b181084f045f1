"""What the Markov, stochastic and individuals engines share."""
