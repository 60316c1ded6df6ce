"""Measure the noise of a series from the principal components across its volumes."""
