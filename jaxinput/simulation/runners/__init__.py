"""Making runs of a simulator under a posterior's draws, wherever that simulator lives."""
