"""Fits to observations: residuals, priors, Gauss–Newton and uncertainty."""
