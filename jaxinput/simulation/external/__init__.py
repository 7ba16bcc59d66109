"""Simulators that JAX does not run: plain Python, and any program."""
