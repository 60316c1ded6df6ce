"""Write one input's outputs: all of them or none."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from denoise_cli.batch.model.job import DENOISED, RESIDUAL, InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.system.atomic_write import replacing
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.engine.data.image import DenoiseResult
from denoise_cli.formats import Array, Header, Provenance, Scan, Writer, foreign_files


def refuse_foreign_outputs(options: ProcessingOptions, source: InputFile) -> None:
    """Raise if an output would replace a file that this program did not write."""
    for output in source.outputs:
        if not options.force and (foreign := foreign_files(output.target)):
            shown = output.as_typed(foreign[0])
            raise InputError(f"{shown} exists and is not our output; choose another -o, or use --force")


class OutputTransaction:
    """The planned outputs of one input. They appear when the `open` block ends without an error."""

    def __init__(self, source: InputFile) -> None:
        self._source = source
        self._writers: dict[str, Writer] = {}
        self.notes: tuple[str, ...] = ()

    @classmethod
    @contextmanager
    def open(
        cls, options: ProcessingOptions, source: InputFile, header: Header, provenance: Provenance
    ) -> Iterator["OutputTransaction"]:
        """The main output takes its place last, so that it never lacks the files that go with it."""
        refuse_foreign_outputs(options, source)
        self = cls(source)
        try:
            with ExitStack() as files:
                for kind, _, planned in source.outputs:
                    # The planner may not have parsed the header, and did not know `auto`'s method.
                    target = replace(
                        planned, header=header, encoding=options.encoding(kind, provenance.command)
                    )
                    streams = {p: files.enter_context(replacing(str(p))) for p in reversed(target.files)}
                    self._writers[kind] = Writer(target, provenance, streams)
                yield self
                for writer in self._writers.values():
                    writer.finish()
        except OSError as error:
            if not source.outputs:
                raise
            raise InputError(f"cannot write {source.output}: {cause(error)}") from error
        self.notes = tuple(note for writer in self._writers.values() for note in writer.notes)
        self._writers = {}

    def add(self, scan: Scan, result: DenoiseResult) -> Array:
        """Write the next image or volume, and return its values as written."""
        if not self._writers:
            return result.pixels
        written = self._writers[DENOISED].add(scan, result.pixels)
        if RESIDUAL in self._writers:
            self._writers[RESIDUAL].add(scan, scan.pixels - written)
        return written

    def files(self) -> tuple[tuple[str, int], ...]:
        """The path and size of each file written, the main one first."""
        return tuple(
            (output.as_typed(path), path.stat().st_size)
            for output in self._source.outputs
            for path in reversed(output.target.files)
        )
