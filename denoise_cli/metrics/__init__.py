"""Image quality metrics: arrays in, numbers out."""

from denoise_cli.metrics.scores import MetricAccumulator, Metrics, compute_metrics, evaluate

Tally = MetricAccumulator  # OLD NAME

__all__ = ["MetricAccumulator", "Metrics", "Tally", "compute_metrics", "evaluate"]
