"""The observed rows as a model: the Bayesian bootstrap of rows, or of stretches of them."""
