"""Spatial filters. They know nothing of the noise model."""
