"""What a command does to one input's pixels."""

import hashlib
import os
from pathlib import Path
from typing import TYPE_CHECKING

from denoise_cli.batch.model.job import ADD_NOISE, AUTO, Source, Task, chosen_options, content_digest
from denoise_cli.batch.system.errors import InputError
from denoise_cli.batch.worker.load import Mask, Part, spatial_shape
from denoise_cli.engine.apply import denoise
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.data.image import DenoiseResult
from denoise_cli.formats import Provenance, Scan

if TYPE_CHECKING:
    pass


if TYPE_CHECKING:
    from denoise_cli.engine.auto_select import MethodSelector


def surveyed(part: Part) -> "MethodSelector":
    from denoise_cli.engine.auto_select import MethodSelector

    scan = part.scan
    return MethodSelector(
        scan.pixels,
        mask=part.chosen,
        spacing=scan.spacing,
        channel_axis=scan.channel_axis,
        modality=scan.modality,
        volume=scan.is_volume,
    )


class Treatment:
    """A method, simulated noise, or for `evaluate` nothing. Call `apply` on each part in turn.

    For `auto`, the first part decides the method, and `task` is then that method's.
    """

    def __init__(self, task: Task, source: Source, first: Part) -> None:
        self.notes: tuple[str, ...] = ()
        if task.command == AUTO:
            found = surveyed(first).choice
            if found.method not in task.settings:
                raise InputError(
                    f"{found.method} fits it, but does not take that --noise; leave the option out"
                )
            task, self.notes = task.for_method(found.method), (found.reason,)
        self.task, self.method, self._source = task, task.command, source
        self._settings = task.settings.get(self.method)
        self.preset = self._settings.preset if self._settings else ""
        self.dimensions = METHODS[self.method].dimensions if self._settings else 2
        self._parts = 0

    @property
    def provenance(self) -> Provenance:
        task, mask = self.task, self._source.mask
        options = (
            {"preset": self.preset} | chosen_options(self._settings)
            if self._settings
            else dict(task.simulation)
        )
        if mask:  # The slices of a series must share their options, though each has its own mask.
            options["mask"] = (
                "by-image" if task.mask_folder else content_digest([Path(task.folder, mask)])[:12]
            )
        return Provenance(self.method, options)

    def apply(self, part: Part) -> DenoiseResult:
        scan, chosen = part.scan, part.chosen
        self._parts += 1
        if self.method == ADD_NOISE:
            return self._add_noise(scan, chosen)
        if self._settings is None:
            return DenoiseResult(scan.pixels)
        axes = min(len(spatial_shape(scan)), self.dimensions)
        spacing = scan.spacing if scan.spacing and len(scan.spacing) >= axes else None
        return denoise(
            scan.pixels,
            self._settings,
            mask=chosen,
            spacing=spacing and spacing[-axes:],
            channel_axis=scan.channel_axis,
            modality=scan.modality,
        )

    def _add_noise(self, scan: Scan, chosen: Mask | None) -> DenoiseResult:
        from denoise_cli.engine.noise.simulate import Recipe, add_noise

        amounts = dict(self.task.simulation)
        # Each file and each volume gets noise of its own, whichever worker meets it.
        name = int.from_bytes(hashlib.sha256(os.fsencode(self._source.name)).digest()[:8])
        seed = [amounts.pop("seed"), name, self._parts]
        recipe = Recipe(amounts.pop("noise"), **amounts)
        noisy = add_noise(scan.pixels, recipe, seed=seed, mask=chosen, channel_axis=scan.channel_axis)
        return DenoiseResult(noisy, recipe.sigma)
