import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest

from denoise_cli import formats
from denoise_cli.batch.model.job import InputFile, PlannedOutput
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.worker.load import Sample
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.batch.worker.save import OutputTransaction
from denoise_cli.engine.result import Result
from denoise_cli.formats.boxes import tiles
from tests.batch.helpers import nifti
from tests.formats.helpers import noise

VOXELS = noise((12, 20, 24), np.int16)


@pytest.fixture
def transaction(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nifti("in.nii.gz", VOXELS)
    header, options = formats.probe(Path("in.nii.gz")), ProcessingOptions("evaluate")
    outputs = tuple(
        PlannedOutput(kind, "out/", formats.plan_output(header, Path(f"out/{kind}.nii"), formats.Encoding()))
        for kind in ("output", "residual", "noise-map")
    )
    source = InputFile("in.nii.gz", "in.nii.gz", "in.nii.gz", outputs=outputs)
    return OutputTransaction(Operation(options, "evaluate"), source), source


def save(transaction, source, boxes):
    with (
        formats.open_regions(Path(source.path), scratch=Path("out")) as regions,
        transaction.open(regions.header, regions=True, scratch=Path("out")),
    ):
        for at in boxes:
            scan = regions.read(at)
            result = replace(Result(scan.pixels - 1.8), sigma=2.5)
            transaction.add(Sample(source, scan, None, scan.pixels, None, False), result, at=at)


def test_boxes_become_the_output_the_residual_and_the_noise_map(transaction):
    save(*transaction, reversed(list(tiles(VOXELS.shape, (7, 12, 16)))))
    expected = {"output.nii": VOXELS - 2, "residual.nii": 2, "noise-map.nii": 2.5}
    assert {path.name for path in Path("out").iterdir()} == set(expected)
    for name, values in expected.items():
        np.testing.assert_array_equal(np.asarray(nibabel.load(f"out/{name}").dataobj).T, values)
    assert len(transaction[0].result(transaction[1], 0, ()).outputs) == 3


def test_nothing_appears_if_a_box_is_missing_or_the_disk_is_short(transaction, monkeypatch):
    needed = 2 * VOXELS.size * (2 + 4 + 4)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=needed - 1))
    with pytest.raises(formats.FormatError, match="free some space"):
        save(*transaction, [])
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=needed))
    with pytest.raises(formats.FormatError, match="exactly once"):
        save(*transaction, [np.s_[:6, :, :]])
    assert not list(Path("out").iterdir())
