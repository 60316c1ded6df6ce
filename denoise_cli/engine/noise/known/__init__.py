"""Noise that is known beforehand, from a profile or a sigma map, and how a profile is measured."""
