"""Matérn fields on a mesh, and their priors."""
