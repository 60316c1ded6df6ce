"""Compilation, threads, tiling and progress: speed, not imaging."""
