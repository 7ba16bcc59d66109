"""A queueing network: its settings, its event loop, and what is measured of it."""
