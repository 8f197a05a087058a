"""Background, perturbation, direct and reference solves."""
