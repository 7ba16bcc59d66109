"""Simulators that JAX does not run. Their processes load this folder, so it imports nothing."""
