"""Arrivals on the clock: a rate by time of day and weekday, and how much days differ."""
