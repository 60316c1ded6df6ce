"""Image quality metrics: arrays in, numbers out."""

from denoise_cli.metrics.scores import MetricAccumulator, Metrics, evaluate

__all__ = ["MetricAccumulator", "Metrics", "evaluate"]
