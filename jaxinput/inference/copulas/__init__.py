"""Copulas with tail dependence, and the choice among them."""
