"""Experiments whose runs are made elsewhere, and read back."""
