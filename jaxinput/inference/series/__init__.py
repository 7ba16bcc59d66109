"""The samplers and the posterior of rows that are a time series."""
