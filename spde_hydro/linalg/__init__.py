"""Sparse factorisations behind one interface, and the kernels on their factors."""
