"""Image quality figures: arrays in, numbers out."""

from denoise_cli.metrics.figures import Metrics, evaluate, measure

__all__ = ["Metrics", "evaluate", "measure"]
