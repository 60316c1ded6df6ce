"""Image quality figures: arrays in, numbers out."""

from denoise_cli.metrics.scores import MetricAccumulator, Metrics, evaluate, measure

Tally = MetricAccumulator  # OLD NAME

__all__ = ["MetricAccumulator", "Metrics", "Tally", "evaluate", "measure"]
