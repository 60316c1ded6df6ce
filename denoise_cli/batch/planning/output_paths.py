"""Name each input's outputs, and see that they harm nothing."""

import os
from collections import defaultdict

from denoise_cli.batch.model.job import Source, Task
from denoise_cli.batch.model.request import Request
from denoise_cli.batch.model.result_row import FAILED
from denoise_cli.batch.planning.discovery import Identity, identity, key_of
from denoise_cli.batch.worker.save import Delivery, as_typed, plan_targets
from denoise_cli.formats import Header
from denoise_cli.formats.target import SIDECARS


class Outputs:
    def __init__(self, request: Request, task: Task) -> None:
        self._request, self._task = request, task
        self._extra: dict[str, list[str]] = {}  # Files besides `Source.output`, which few inputs have.

    def plan(self, source: Source, header: Header) -> None:
        request, task = self._request, self._task
        if request.output is None:
            return
        output = request.output_file or os.path.join(request.output, source.name)
        residual = request.residual or ""
        if residual and not task.names_residual:
            residual = os.path.join(residual, os.path.basename(output) if task.names_output else source.name)
        targets = plan_targets(task, header, output, residual)
        source.output = as_typed(output, targets[0].path)
        source.residual = residual and as_typed(residual, targets[1].path)
        if extra := [str(path) for target in targets for path in target.files if path != targets[0].path]:
            self._extra[source.key] = extra
        if request.dry_run:
            Delivery(task, source, header)

    def refuse_clashes(self, todo: list[Source], sources: list[Source]) -> None:
        """Fail each of `todo` that would write another's output, or a file that `sources` are read from."""
        writers = defaultdict(list)
        folders: dict[str, str] = {}
        for source in todo:
            for path in self._files(source):
                folder, name = os.path.split(path)
                real = folders.get(folder) or folders.setdefault(folder, os.path.realpath(folder))
                writers[os.path.join(real, name)].append(source)
        reserved = {key_of(path) for path in (self._request.table, *self._request.also_written) if path}
        read: dict[Identity | None, str] | None = None
        for path, rivals in writers.items():
            if (existing := identity(path)) and read is None:
                paths = [*self._request.read, *(path for source in sources for path in source.files())]
                read = {identity(path): path for path in paths}
            shared = self._request.joins or path.lower().endswith(SIDECARS)  # As `a.nii` and `a.nii.gz` do.
            for source in rivals:
                if read and existing and existing in read:
                    message = f"would overwrite {read[existing]}, which this run reads; choose another -o"
                elif path in reserved:
                    message = f"its output {source.output} is also the CSV or a report; name another"
                elif len(rivals) > 1 and not shared:
                    other = rivals[rivals[0] is source]
                    message = f"{other.path} would also be written to {source.output}; rename one"
                else:
                    continue
                source.problem = (FAILED, message)

    def _files(self, source: Source) -> list[str]:
        return (
            [source.output, *self._extra.get(source.key, ())] if source.output and not source.problem else []
        )
