"""One module per model: each validates its input, picks a solver and wraps the estimate."""
