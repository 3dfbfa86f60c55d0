"""Reproducible measurements: test matrices, baselines and suites."""
