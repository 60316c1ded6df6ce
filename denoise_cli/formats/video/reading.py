"""A video as a `Header` and as one scan."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from denoise_cli.formats.axes import PLANE
from denoise_cli.formats.errors import FormatError, NotAnImage, UnreadFormat, failed_checksum, truncated
from denoise_cli.formats.metadata.provenance import find_stamp
from denoise_cli.formats.registry import recognise
from denoise_cli.formats.scan import Header, Scan, SizeCheck, build_scan
from denoise_cli.formats.source import Opening, Source
from denoise_cli.formats.spool import Spool, spool_for_unpacking
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.video.completeness import check_complete
from denoise_cli.formats.video.library import CONTAINERS, pyav
from denoise_cli.formats.video.orientation import Matrix, as_tags
from denoise_cli.formats.video.timestamps import Timing

USUAL_RATE = Fraction(25)  # Frames per second where none is stated, as in FFmpeg.
# A decoder pads a frame by up to this many pixels each way (FFmpeg's avcodec_align_dimensions2).
_PADDING = 256
_COLOUR_TAGS = ("color_primaries", "color_trc")
_OTHER_STREAMS = "only its first video stream is kept, without sound or subtitles"

Allocator = Callable[[tuple[int, ...], str], Any]  # Gives an array or a spool of a shape and a type.


@dataclass(frozen=True)
class VideoMetadata:
    """For the writer. `aspect` is a pixel's width over its height, and `colour` has the codec's tags."""

    timing: Timing
    matrix: Matrix | None
    aspect: Fraction | None
    colour: dict[str, int]
    text: dict[str, str]


def probe(path: Path) -> Header:
    with _open(path) as (format, container, stream):
        return _header(path, format, container, stream, _timing(format, container, stream))


def read(path: Path, check: SizeCheck, whole: bool) -> Iterator[Scan]:
    source = _decoded(path, check, np.empty)
    yield source.scan(source.samples[()], source.storage)


def open_source(path: Path, opening: Opening) -> Source:
    def spool(shape: tuple[int, ...], dtype: str) -> Spool:
        return opening.files.enter_context(spool_for_unpacking(shape, dtype, opening.scratch))

    return _decoded(path, lambda shape: opening.check(shape[1:]), spool)


def _decoded(path: Path, check: SizeCheck, allocate: Allocator) -> Source:
    with _open(path) as (format, container, stream):
        timing = _timing(format, container, stream)
        header = _header(path, format, container, stream, timing)
    check(header.shape if header.channels == 1 else (*header.shape, header.channels))
    with _open(path) as (_, container, stream):
        codec, (decoded_as, bits) = stream.codec_context, _decoded_format(stream.format)
        # Colour is converted to RGB over the full range, and grey is taken as it is stored.
        names = (*_COLOUR_TAGS, "color_range") if header.channels == 1 else _COLOUR_TAGS
        colour = {name: int(getattr(codec, name)) for name in names}
        with _checksums_verified():
            samples, matrix = _decode(container, stream, header, decoded_as, allocate)
        metadata = VideoMetadata(timing, matrix, stream.sample_aspect_ratio, colour, dict(container.metadata))
        notes = (_OTHER_STREAMS,) * (len(container.streams) > 1)
    header = replace(header, channels=min(samples.shape[-1], 3))

    def scan(stored: Array, storage: Storage) -> Scan:
        return build_scan(
            header,
            stored[..., 0] if header.channels == 1 else stored[..., :3],
            storage,
            alpha=stored[..., 3] if stored.shape[-1] == 4 else None,
            notes=notes,
            tags=as_tags(matrix),
            metadata=metadata,
        )

    return Source(header, samples, Storage(samples.dtype, bits), scan)


@contextmanager
def _open(path: Path) -> Iterator[tuple[str, Any, Any]]:
    """FFmpeg is given an open file and told its format, so that it takes no name or content for a URL."""
    av, format = pyav(), recognise(path)
    with path.open("rb") as file:
        check_complete(file, format)
        try:
            with av.open(
                file, "r", format=CONTAINERS[format], metadata_errors="surrogateescape"
            ) as container:
                is_cover = av.stream.Disposition.attached_pic
                stream = next(
                    (each for each in container.streams.video if not each.disposition & is_cover), None
                )
                if stream is None:
                    raise NotAnImage("it holds no video stream")
                if stream.codec_context is None:
                    raise UnreadFormat("a video in a codec that FFmpeg lacks")
                yield format, container, stream
        except av.FFmpegError as error:
            if isinstance(error, MemoryError):
                raise
            raise FormatError(
                f"the video is damaged ({str(error.strerror).lower()}); copy it again"
            ) from error


@contextmanager
def _checksums_verified() -> Iterator[None]:
    """FFV1's decoder only logs a wrong checksum, and fills the place in from the frame before."""
    log = pyav().logging
    level = log.get_level()
    log.set_level(log.ERROR)
    try:
        with log.Capture() as records:
            yield
    finally:
        log.set_level(level)
    if any("CRC mismatch" in message for *_, message in records):
        raise failed_checksum("a frame")


def _timing(format: str, container: Any, stream: Any) -> Timing:
    """From the packets, none of which is decoded. An edit list may discard some."""
    times, stored = [], 0
    for packet in container.demux(stream):
        if packet.is_corrupt:
            raise truncated("a frame of the video")
        stored += packet.size > 0
        if packet.size and not packet.is_discard:
            # AVI stores only the order of decoding, whose times are then those of display.
            start = packet.dts if format == "avi" or packet.pts is None else packet.pts
            times.append((start, packet.duration))
    if not times or stream.format is None:
        raise FormatError("the video has no frame that can be read; copy it again")
    rate = stream.guessed_rate or stream.average_rate or USUAL_RATE
    if any(start is None for start, _ in times):
        return Timing.even(len(times), rate)
    times.sort(key=lambda time: time[0])
    # Of two frames at one time, the second is put a tick later, since no container would take both.
    starts = list(accumulate((start for start, _ in times), lambda before, start: max(start, before + 1)))
    usual = max(round(1 / (rate * stream.time_base)), 1)
    end = starts[-1] + (times[-1][1] or usual)
    if format == "avi" and stream.frames > starts[-1] - starts[0] + 2 * max(np.diff(starts), default=usual):
        raise truncated("the video", f"after {stored} of {stream.frames} frames")
    return Timing(starts, end, stream.time_base, rate)


def _header(path: Path, format: str, container: Any, stream: Any, timing: Timing) -> Header:
    decoded_as, _ = _decoded_format(stream.format)
    comments = (text for name, text in container.metadata.items() if name.lower() == "comment")
    shape = len(timing.starts), stream.height, stream.width
    dtype = np.dtype(np.uint8 if decoded_as in ("gray", "rgb24", "rgba") else np.uint16)
    return Header(
        path,
        format,
        shape,
        dtype.name,
        1 if decoded_as.startswith("gray") else 3,
        axes=("time", *PLANE),
        stamp=find_stamp(next(comments, None)),
        time_step=timing.step,
        streamed=True,
        # Colour without alpha is first unpacked as grey, until a frame needs three samples.
        unpacked_bytes=math.prod(shape) * dtype.itemsize * (1 if decoded_as.startswith("gray") else 4),
    )


def _decoded_format(stored: Any) -> tuple[str, int | None]:
    """The pixel format that frames are converted to, and its bits if it uses fewer than its type has."""
    bits, count = max(part.bits for part in stored.components), len(stored.components)
    if bits > 16 or "f16" in stored.name or stored.is_bayer:
        raise UnreadFormat("a video of floating-point or Bayer samples")
    if count == 1 and not stored.has_palette:
        return ("gray", None) if bits <= 8 else (f"gray{bits}le", bits if bits < 16 else None)
    if count in (2, 4):
        return "rgba" if bits <= 8 else "rgba64le", None
    return "rgb24" if bits <= 8 else "rgb48le", None


def _decode(
    container: Any, stream: Any, header: Header, decoded_as: str, allocate: Allocator
) -> tuple[Any, Matrix | None]:
    """(frames, y, x, samples), and the display matrix. Colour has one sample until a frame needs three."""
    count, *size = header.shape
    codec = stream.codec_context
    codec.thread_count = 1
    # A stream may change its size, so the decoder is held to the one that was checked.
    largest = math.prod(length + _PADDING for length in size)
    codec.options = {"err_detect": "crccheck+explode", "max_pixels": str(largest)}
    samples = allocate((*header.shape, 4 if decoded_as.startswith("rgba") else 1), header.dtype)
    converter, matrix, done = pyav().video.reformatter.VideoReformatter(), None, 0
    for frame in container.decode(stream):
        if frame.is_corrupt or done == count:
            raise FormatError(f"frame {done + 1} of the video is damaged; copy the file again")
        if [frame.height, frame.width] != size:
            raise FormatError(f"the video changes its size at frame {done + 1}; cut it in two there")
        if not done and (stated := frame.side_data.get("DISPLAYMATRIX")) is not None:
            matrix = tuple(np.frombuffer(bytes(stated), np.int32).tolist())
        pixels = np.atleast_3d(converter.reformat(frame, format=decoded_as, threads=1).to_ndarray())
        if pixels.shape[-1] > samples.shape[-1] and (pixels != pixels[..., :1]).any():
            grey, samples = samples, allocate((*header.shape, 3), header.dtype)
            for at in range(done):
                samples[at : at + 1] = grey[at : at + 1]
            del grey
        samples[done : done + 1] = pixels[..., : samples.shape[-1]]
        done += 1
    if done < count:
        raise FormatError(f"only {done} of the video's {count} frames can be decoded; copy it again")
    return samples, matrix
