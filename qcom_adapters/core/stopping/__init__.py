"""Early stopping: the rule for learning curves, the race over folds, and their forecasts."""
