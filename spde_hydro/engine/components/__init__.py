"""The terms of a latent Gaussian model's predictor."""
