"""Finds the terms that an equation lacks, from noisy snapshots."""
