"""What the engine and the runoff model share: the hyperparameters, and dense Gaussian algebra."""
