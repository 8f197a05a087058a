"""Bases and integrators: tensors in, tensors out."""
