"""Notes on where the data contradict what a fit assumes."""
