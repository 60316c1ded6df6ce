"""Image quality figures: arrays in, numbers out."""
