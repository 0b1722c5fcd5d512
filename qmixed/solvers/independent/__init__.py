"""Linear quantiles and jittered counts, without random effects."""
