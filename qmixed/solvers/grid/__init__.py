"""The linear quantile mixed model on R's fixed grid: `gs` and `df`."""
