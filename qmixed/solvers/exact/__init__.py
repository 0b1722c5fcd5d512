"""The linear quantile mixed model by its true likelihood."""
