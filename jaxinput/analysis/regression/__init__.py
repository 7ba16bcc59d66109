"""Regress a simulator's outputs on summaries of the inputs that each run consumed."""
