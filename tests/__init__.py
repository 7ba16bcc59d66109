"""A package, because Ciw installs one of this name that would otherwise hide this folder."""
