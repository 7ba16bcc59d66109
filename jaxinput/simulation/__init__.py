"""Simulators, and the runners that make their runs."""
