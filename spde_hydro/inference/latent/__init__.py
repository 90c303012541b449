"""The latent-space solver: sparse precisions, Newton steps and the Laplace approximation."""
