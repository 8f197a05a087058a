"""Scores, diagnostics and baselines."""
