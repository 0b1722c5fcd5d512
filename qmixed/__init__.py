"""Quantile regression for clustered and longitudinal data."""
