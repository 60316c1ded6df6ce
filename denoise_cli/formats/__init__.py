"""Bytes to `Scan` and back."""
