"""What the linear methods share: kriging year by year, REML, and the zones between gauges."""
