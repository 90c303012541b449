"""Cross-validation: folds, scenarios and scores."""
