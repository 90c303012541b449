"""Gauges, catchments and river networks."""
