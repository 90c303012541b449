"""Likelihoods of the observations y, given their predictors η."""
