"""Noise estimators, variance stabilisers and simulators."""
