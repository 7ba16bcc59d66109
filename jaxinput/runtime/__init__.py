"""Where and how work runs: cores, progress and files."""
