"""Hydro-stochastic mapping (Sauquet 2006)."""
