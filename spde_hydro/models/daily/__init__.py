"""Daily flows: a mapped level, times a shape of which each day is a replicate."""
