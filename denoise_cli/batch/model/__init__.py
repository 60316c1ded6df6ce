"""What crosses between processes. No NumPy."""
