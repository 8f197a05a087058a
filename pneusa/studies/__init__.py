"""Sweeps over configs and seeds, and the report that compares them with the paper."""
