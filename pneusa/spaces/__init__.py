"""Bases, and the operators on them: tensors in, tensors out."""
