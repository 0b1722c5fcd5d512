"""Tests on large data or many samples: ``./run test benchmarks/long_tests``. CI runs them too."""
