"""Plan each input's outputs, and refuse those that would overwrite something."""

import os
from collections import defaultdict
from functools import cache
from pathlib import Path

from denoise_cli.batch.model.job import InputFile, PlannedOutput
from denoise_cli.batch.model.options import ProcessingOptions, RunOptions
from denoise_cli.batch.model.result_row import FAILED
from denoise_cli.batch.system.errors import InputError
from denoise_cli.batch.system.paths import FileId, file_id, folded, path_key, real_path, same_name
from denoise_cli.formats import Header, has_sidecar_suffix, plan_output


def plan_outputs(
    run: RunOptions, options: ProcessingOptions, source: InputFile, header: Header
) -> tuple[PlannedOutput, ...]:
    """Each option names a file, or a folder in which the output takes the main output's name."""
    name = os.path.basename(run.output_file) if run.output_file else source.name
    # A camera's folder holds plain photographs too, which only get a note.
    if options.radiometric and source.named and header.format == "jpeg" and not header.modality:
        raise InputError("it holds no FLIR temperatures; leave out --radiometric")
    outputs = []
    for kind, typed, is_file in run.image_outputs:
        path, encoding = (
            typed if is_file else os.path.join(typed, name),
            options.encoding(kind, options.command),
        )
        target = plan_output(header, options.locate(path), encoding, named=is_file or bool(run.output_file))
        outputs.append(PlannedOutput(kind, path.removesuffix(os.path.basename(path)), target))
    return tuple(outputs)


def _holders(read: dict[FileId | None, str]) -> dict[str, FileId | None]:
    """For each folder above a file that is read, one such file."""
    return {
        str(folder): file for file, path in read.items() if file for folder in Path(real_path(path)).parents
    }


def refuse_clashes(run: RunOptions, todo: list[InputFile], sources: list[InputFile]) -> None:
    """Fail each of `todo` that would write another's output, or a file that `sources` are read from."""
    writers = defaultdict(list)
    real_folder = cache(real_path)
    for source in todo:
        for output in () if source.problem else source.outputs:
            for file in (output.target.path, *output.target.files[:-1]):
                writers[os.path.join(real_folder(output.folder), file.name)].append(source)
    reserved = {path_key(path) for path in (run.csv_path, *run.also_written) if path}
    alike = defaultdict(list)
    for path in dict.fromkeys((*writers, *reserved)):
        alike[folded(path)].append(path)
    read: dict[FileId | None, str] | None = None
    holders: dict[str, FileId | None] = {}
    for path, claimants in writers.items():
        if (existing := file_id(path)) and read is None:
            paths = [*run.read, *(path for source in sources for path in source.files())]
            read = {file_id(path): path for path in paths}
        if existing and read and os.path.isdir(path):  # A store is replaced with all that is in it.
            holders = holders or _holders(read)
            existing = holders.get(path, existing)
        shared = run.joins or has_sidecar_suffix(path)  # `a.nii` and `a.nii.gz` share `a.json`.
        twin = next(
            (other for other in alike[folded(path)] if other != path and same_name(path, other)), None
        )
        for source in claimants:
            if read and existing and existing in read:
                message = f"would overwrite {read[existing]}, which this run reads; choose another -o"
            elif path in reserved or twin in reserved:
                message = f"its output {source.output} is also the CSV or a report; name another"
            elif len(claimants) > 1 and not shared:
                other = claimants[claimants[0] is source]
                message = f"{other.path} would also be written to {source.output}; rename one"
            elif twin:
                clash = f"{writers[twin][0].path} would also be written to {source.output}"
                message = f"{clash}, where case is ignored; rename one"
            else:
                continue
            source.problem = (FAILED, message)
