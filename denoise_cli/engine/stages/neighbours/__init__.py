"""Denoise a frame or a slice together with those beside it."""
