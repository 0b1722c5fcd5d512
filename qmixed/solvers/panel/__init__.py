"""Generalized linear mixed quantile regression for panel counts."""
