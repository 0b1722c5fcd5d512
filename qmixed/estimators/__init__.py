"""An estimator per method: it fits a model, checks the fit, and gives its effects and standard errors."""
