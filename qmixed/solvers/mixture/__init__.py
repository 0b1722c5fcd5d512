"""`qmer`: a mixed model with a flexible distribution of the errors, and its conditional quantiles."""
