"""Load, denoise, save and score, in a worker process."""
