"""The linear mixed model with normal errors and effects, on which the families of solvers build."""
