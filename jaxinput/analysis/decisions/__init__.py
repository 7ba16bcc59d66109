"""Choosing among designs, and optimising a decision, on top of the intervals."""
