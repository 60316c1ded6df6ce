"""Give the engine the slices beside each slice, whether they are files or parts of one."""

from collections.abc import Iterator, Sequence

from denoise_cli.batch.worker.load import Sample
from denoise_cli.batch.worker.slice_spacing import series_obstacle, volume_obstacle
from denoise_cli.engine.catalog import SLICE_BY_SLICE
from denoise_cli.engine.data.neighbours import Neighbours, as_neighbour, within_volumes


def with_adjacent(slices: Sequence[Sample]) -> Iterator[tuple[Sample, str | None]]:
    """Each slice of a volume with its neighbours, or else with a note that says why it has none."""
    obstacle = series_obstacle([sample.scan.header for sample in slices])
    for at, sample in enumerate(slices):
        beside = (slices[other].scan for other in (at - 1, at + 1) if 0 <= other < len(slices))
        yield (sample if obstacle else sample._replace(adjacent=tuple(beside))), obstacle


def neighbours_of(sample: Sample) -> tuple[Neighbours | None, str | None]:
    """The neighbours of a slice, or of each slice of a volume; or else a note, if it might have had some."""
    scan = sample.scan
    if scan.channel_axis is not None:
        return None, None
    if scan.spatial_ndim == 3 and scan.pixels.ndim >= 3 and scan.pixels.shape[-3] > 1:
        obstacle = volume_obstacle(scan.header)
        return (None if obstacle else within_volumes(scan.pixels, scan.valid)), obstacle
    if scan.modality == "CT" and scan.spatial_ndim == 2 and scan.axes[-3:-2] == ("stack",):
        return None, f"{SLICE_BY_SLICE}: its frames are not the evenly spaced slices of a volume"
    alike = [other for other in sample.adjacent if other.pixels.shape == scan.pixels.shape]
    return (lambda _: [as_neighbour(other.pixels, other.valid) for other in alike]) if alike else None, None
