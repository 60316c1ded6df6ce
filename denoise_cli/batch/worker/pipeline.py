"""The processing loop of every command: for a file, a series and `compare`."""

import traceback
from collections.abc import Callable, Iterable

from denoise_cli.batch.model.job import FileResult, InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.model.result_row import FAILED, SKIPPED
from denoise_cli.batch.system.errors import cause
from denoise_cli.batch.worker.load import Sample, SampleGroup
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.engine.data.image import DenoiseResult
from denoise_cli.engine.runtime import progress
from denoise_cli.formats import NotAnImage


def process(
    operation: Operation, groups: Iterable[SampleGroup], deliver: Callable[[Sample, DenoiseResult], None]
) -> None:
    """Apply the operation to one group at a time, and deliver each sample's result as it is made."""
    for group in groups:
        with progress.part(group.share):
            results = operation.apply(group)
            for sample in group.samples:
                deliver(sample, next(results))
        del group, results, sample  # Before the next volume is read.


def error_result(
    options: ProcessingOptions, source: InputFile, error: Exception, method: str = ""
) -> FileResult:
    if isinstance(error, NotAnImage) and options.may_skip(source):
        return options.result(source, SKIPPED, cause(error), method)
    result = options.result(source, FAILED, cause(error), method)
    return result._replace(traceback="".join(traceback.format_exception(error)))
