"""Objectives, the guard, least squares and uncertainty."""
