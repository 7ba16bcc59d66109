"""Carrying the posterior through a simulator to an interval."""
