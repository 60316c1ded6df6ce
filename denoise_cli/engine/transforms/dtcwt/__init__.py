"""Kingsbury's dual-tree complex wavelet transform (DT-CWT)."""
