"""What a plain-Python simulator is handed. It runs in their processes, so it loads no JAX."""
