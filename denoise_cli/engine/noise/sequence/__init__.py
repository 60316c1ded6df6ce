"""Measure the noise of a frame with the help of the frames beside it."""
