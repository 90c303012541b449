"""Latent Gaussian models for any data: components, likelihoods and the nested Laplace approximation."""
