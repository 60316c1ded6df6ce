"""Estimators of wavelet coefficients, given their noise."""
