"""Published experiments, run again beside their published figures."""
