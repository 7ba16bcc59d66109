"""The Gaussian copula factor model, and its two engines."""
