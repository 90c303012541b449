"""Runoff as Matérn fields on a mesh: one for the climate, and one for each year."""
