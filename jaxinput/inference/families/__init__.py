"""Parametric marginals: their fits, their ranking and their posteriors."""
