"""Integrators, and the recorded loop: tensors in, tensors out."""
