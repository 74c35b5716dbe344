"""Gaussian fields, by Fourier and by spectral sampling."""
