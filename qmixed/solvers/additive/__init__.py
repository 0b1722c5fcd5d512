"""Additive quantile mixed models: `laplace` and `twostep`."""
