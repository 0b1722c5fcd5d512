"""Quantiles along a curve: `nlrq`, `laplace`, `saem` and `mcem`."""
