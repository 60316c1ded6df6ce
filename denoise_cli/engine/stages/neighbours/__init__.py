"""Denoise a slice together with the slices beside it."""
