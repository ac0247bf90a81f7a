"""Priors, heterogeneity, grids and kinship."""
