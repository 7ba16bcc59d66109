"""A history in time: its cycle, its moving level, and the columns that are known in advance."""
