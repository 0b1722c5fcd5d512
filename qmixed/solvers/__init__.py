"""One module per algorithm: arrays in, a frozen record out."""
