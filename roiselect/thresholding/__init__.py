"""Thresholds for a statistic map that need no error level."""
