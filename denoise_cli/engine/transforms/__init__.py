"""Invertible transforms that have no parameters."""
