"""MCMC, maximum likelihood and what a fit gives; knows no family."""
