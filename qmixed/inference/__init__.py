"""Resampling, analytic covariances and tests."""
