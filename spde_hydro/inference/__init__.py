"""Likelihoods, the two solvers, and the posterior of the hyperparameters."""
