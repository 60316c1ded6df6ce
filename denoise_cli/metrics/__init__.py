"""Image quality figures: arrays in, numbers out."""

from denoise_cli.metrics.scores import Metrics, Tally, evaluate, measure

__all__ = ["Metrics", "Tally", "evaluate", "measure"]
