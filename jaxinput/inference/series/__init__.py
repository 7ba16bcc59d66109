"""Rows that are a time series, or come in seasons."""
