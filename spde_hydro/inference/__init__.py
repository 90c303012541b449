"""What the engine and the runoff model share: the hyperparameters, and dense Gaussian algebra.

A model gives a likelihood and its hyperparameters, which make a `log_posterior`. The one search, in `mode`,
finds its peak by `climbing`. Then `exploration` places weighted points around that.
"""
