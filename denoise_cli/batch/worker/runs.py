"""Denoise the files of a BIDS run together: magnitude with phase, real with imaginary, and all echoes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from denoise_cli.batch.model.bids_run import member_of_run
from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.batch.worker import budget
from denoise_cli.batch.worker.load import Sample, intersect, load_samples
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.batch.worker.stacking import fits_whole, split, stacked
from denoise_cli.engine.arrays import finite
from denoise_cli.engine.catalog import COMPLEX, FEWEST_VOLUMES, SERIES_METHOD, Choice
from denoise_cli.engine.image import Image
from denoise_cli.engine.result import Result
from denoise_cli.engine.runtime import progress
from denoise_cli.formats import FormatError, Header

_JOINED = 20  # Bytes for each value of the echoes or parts that are put together.


class _Echo(NamedTuple):
    """One image, and the samples of each file that it came from: a magnitude, or the two parts."""

    image: Image
    files: list[list[Sample]]

    @property
    def header(self) -> Header:
        return self.files[0][0].scan.header


class Denoised(NamedTuple):
    operation: Operation
    source: InputFile
    header: Header
    parts: Iterator[tuple[Sample, Result]]
    notes: Sequence[str]


class Run:
    """`single` has the files that go by themselves, as a phase does, which is written as it was."""

    def __init__(self, options: ProcessingOptions, sources: Sequence[InputFile]) -> None:
        self._options, self._echoes = options, list[_Echo]()
        self.single: list[InputFile] = []
        self.failed: list[tuple[InputFile, Exception]] = []
        echoes: dict[int, dict[str, InputFile]] = defaultdict(dict)
        for source in sources:
            member = member_of_run(source.key)
            if member is None or echoes[member.echo].setdefault(member.part, source) is not source:
                self.single.append(source)  # The same part in another format.
        self._fit(sources, len(echoes))
        for _, parts in sorted(echoes.items()):
            self._add(parts)

    def _fit(self, sources: Sequence[InputFile], echoes: int) -> None:
        """Raises InputError. Echoes, and the two parts of complex data, are put together in memory."""
        header = max(
            (output.target.header for source in sources for output in source.outputs), key=budget.samples_in
        )
        parts = {member.part for source in sources if (member := member_of_run(source.key))}
        held = _JOINED * budget.samples_in(header) * len(sources) * (echoes > 1 or "real" in parts)
        methods = self._options.settings
        settings = methods.get(SERIES_METHOD if header.parts > 1 else "nlm3d") or next(iter(methods.values()))
        budget.fit_stack(self._options, settings, header, sources[0], has_phase=len(parts) > 1, held=held)

    def _add(self, parts: dict[str, InputFile]) -> None:
        wanted = []
        if magnitude := parts.pop("mag", None):
            wanted.append([replace(magnitude, phase=parts["phase"].path) if "phase" in parts else magnitude])
        if {"real", "imag"} <= parts.keys():
            wanted.append([parts.pop("real"), parts.pop("imag")])
        self.single += parts.values()
        for files in wanted:
            try:
                if not all(fits_whole(self._options, self._options.probe(file.path)) for file in files):
                    self.single += files
                else:
                    self._echoes.append(self._read(files))
            except Exception as error:
                self.failed += [(file, error) for file in files]

    def _read(self, files: list[InputFile]) -> _Echo:
        members, images = [], []
        for file in files:
            try:
                header = self._options.probe(file.path)
                samples, image = stacked(self._options, load_samples(self._options, file), header, light=True)
            except FormatError as error:
                raise (InputError(f"{file.path}: {cause(error)}") if len(files) > 1 else error) from None
            members.append(samples)
            images.append(image)
        if len(files) == 1:
            return _Echo(images[0], members)
        real, imaginary = images
        if _grid(members[0][0].scan.header) != _grid(members[1][0].scan.header) or len(real.pixels) > 1:
            raise InputError(f"{files[0].path} and {files[1].path} are not grey images on one grid")
        pixels = np.concatenate([real.pixels, imaginary.pixels])
        valid = finite(pixels, intersect(real.valid, imaginary.valid))
        return _Echo(replace(real, pixels=pixels, valid=valid, channel_axis=0, quantity=COMPLEX), members)

    def denoised(self) -> Iterator[Denoised]:
        alike = defaultdict(list)
        for at, echo in enumerate(self._echoes):
            is_colour = len(echo.image.pixels) > 1 and echo.image.quantity != COMPLEX
            kind = echo.image.quantity == COMPLEX, echo.image.phase is None, at if is_colour else -1
            alike[_grid(echo.header), kind].append(echo)
        notes = ["another file of its run could not be used"] * bool(self.failed)
        for echoes in alike.values():
            try:
                operation = self._operation(echoes)
                with progress.part(len(echoes) / len(self._echoes)):
                    results = operation.apply_to_run([echo.image for echo in echoes])
            except Exception as error:
                self.failed += [(samples[0].source, error) for echo in echoes for samples in echo.files]
                continue
            for echo, result in zip(echoes, results, strict=True):
                for at, samples in enumerate(echo.files):
                    own = result if len(echo.files) == 1 else _one_part(result, at)
                    source, header = samples[0].source, samples[0].scan.header
                    yield Denoised(operation, source, header, self._parts(operation, samples, own), notes)

    def _parts(
        self, operation: Operation, emptied: list[Sample], result: Result
    ) -> Iterator[tuple[Sample, Result]]:
        samples = load_samples(self._options, replace(emptied[0].source, sigma_map="", phase=""))
        for sample, own in zip(samples, split(emptied, result), strict=True):
            yield sample, operation.storable(sample.scan, own)

    def _operation(self, echoes: list[_Echo]) -> Operation:
        if self._options.command in self._options.settings:
            return Operation(self._options, self._options.command)
        count = echoes[0].image.shape[0]
        volumes = count * len(echoes) if count > 1 else 1
        if volumes >= FEWEST_VOLUMES:
            return Operation.of_choice(self._options, Choice(SERIES_METHOD, f"a series of {volumes} volumes"))
        return Operation.of_choice(self._options, Choice("nlm3d", "MR volumes"))


def _grid(header: Header) -> tuple[object, ...]:
    """The shape, and the place to a tenth of a millimetre."""
    geometry = header.geometry
    place = geometry and (*geometry.origin, *geometry.along_x, *geometry.along_y, *geometry.along_z)
    return header.shape, place and tuple(round(value, 1) for value in place)


def _one_part(result: Result, at: int) -> Result:
    sigma_map, rank_map = (None if both is None else both[at] for both in (result.sigma_map, result.rank_map))
    own = replace(result, pixels=result.pixels[at], sigma_map=sigma_map, rank_map=rank_map)
    return own.noted(f"denoised with its {('imaginary', 'real')[at]} part")
