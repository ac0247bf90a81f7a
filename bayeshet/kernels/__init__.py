"""Numba kernels: arrays in, value and gradient out."""
