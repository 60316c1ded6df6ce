"""An OME-Zarr store is one input and one output, though it is a folder."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.batch.helpers import (
    contents,
    dicom_slice,
    image,
    place,
    rewritten,
    scene,
    statuses,
    table,
    versions,
)
from tests.formats.ngff.helpers import level, store, validate, with_labels
from tests.report.helpers import Report, frames

pytest.importorskip("zarr")

COPY = "laplace-map --strength 0"
PIXELS = scene(shape=(2, 32, 40))
WITHOUT_ZARR = "import sys; sys.modules['zarr'] = None"


def small(path, pixels=PIXELS, **options):
    return store(
        Path(path), pixels, axes="cyx"[-pixels.ndim :], chunks=(1, 16, 20)[-pixels.ndim :], **options
    )


def test_a_store_is_denoised_scored_masked_and_shown(denoise):
    clean, mask = scene(sigma=0, shape=PIXELS.shape), np.zeros((32, 40), bool)
    mask[:, :30] = True
    with_labels(small("a.ome.zarr"), PIXELS // 128)
    small("clean.zarr", clean, version="0.4")
    small("mask.zarr", mask)
    denoise(
        "auto a.ome.zarr/ -o out/ --reference clean.zarr --mask mask.zarr --residual less.zarr",
        "--report",
        "r.html",
    )
    validate(output := Path("out/a.ome.zarr"))
    result, row = level(output).astype(float), table()["a.ome.zarr"]
    assert float(row["rmse"]) == pytest.approx(np.sqrt(np.mean((result - clean)[:, mask] ** 2)), rel=1e-3)
    assert float(row["rmse"]) < 8 and row["output"] == "out/a.ome.zarr"  # The noise was 10.
    np.testing.assert_array_equal(result[:, ~mask], PIXELS[:, ~mask])
    np.testing.assert_array_equal(level(Path("less.zarr")), PIXELS - result)
    np.testing.assert_array_equal(frames(Report("r.html").only["views"][0], "after"), result)
    assert "2" in denoise("inspect a.ome.zarr").stdout
    assert (
        denoise("evaluate a.ome.zarr --reference a.ome.zarr --mask a.ome.zarr/labels/nuclei --csv -").rows[0][
            "rmse"
        ]
        == "0"
    )


def test_reruns_notice_a_changed_chunk_and_a_damaged_output(denoise):
    small("in/a.zarr")
    small("in/deep/unnamed", version="0.4")
    image("in/c.png")
    denoise(f"{COPY} in -o out")
    assert statuses() == dict.fromkeys(["in/a.zarr", "in/c.png", "in/deep/unnamed"], "ok")
    before, whole = versions(), contents()
    Path("in/a.zarr/s0/c/0/0/0").touch()
    Path("out/a.zarr/.DS_Store").touch()
    denoise(f"{COPY} in -o out")
    assert rewritten(before) == ["a.zarr/.DS_Store"]
    for damage in (Path("out/a.zarr/s1/c/0/0/0").unlink, lambda: shutil.rmtree("out/deep/unnamed")):
        damage()
        denoise(f"{COPY} in -o out")
        assert contents() == whole
    before = versions()
    shutil.copyfile("in/a.zarr/s0/c/1/0/0", "in/a.zarr/s0/c/0/0/0")
    denoise(f"{COPY} in -o out")
    assert {name.split("/")[0] for name in rewritten(before)} == {"a.zarr"}
    np.testing.assert_array_equal(level(Path("out/a.zarr")), level(Path("in/a.zarr")))
    assert not list(Path("out").glob("*.denoise-part"))


def test_conversions_run_twice_and_replace_only_our_own(denoise):
    tifffile.imwrite("a.tif", PIXELS)
    for _ in range(2):
        denoise(f"{COPY} a.tif -o a.ome.zarr")
    denoise(f"{COPY} a.ome.zarr -o back.tif")
    np.testing.assert_array_equal(tifffile.imread("back.tif"), PIXELS, strict=True)
    with_labels(Path("a.ome.zarr"), PIXELS // 128)
    place("theirs.zarr/notes.txt").write_text("words")
    for name in ("a.ome.zarr", "theirs.zarr"):
        before = contents(name)
        assert "is not our output" in denoise(f"{COPY} a.tif -o {name}", status=1).stderr
        assert contents(name) == before
        denoise(f"{COPY} a.tif -o {name} --force")
        assert sorted(path.name for path in Path(name).iterdir()) == ["0", "zarr.json"]
    for z in range(3):
        dicom_slice(f"series/{z}.dcm", z)
    denoise(f"{COPY} series -o series.zarr")
    np.testing.assert_array_equal(level(Path("series.zarr"), "0"), [scene(z) for z in range(3)])


def test_inputs_are_never_changed_and_urls_are_refused(denoise):
    small("a.zarr")
    image(place("b.zarr/inner.png"))
    before = contents(".")
    for words, status, message in [
        ("a.zarr -o a.zarr --force", 2, "would overwrite"),
        ("b.zarr/inner.png -o a.zarr/ --force", 2, "inside the Zarr store"),
        ("a.zarr -o a.zarr/s0/out", 2, "inside the Zarr store"),
        ("a.zarr -o . --force", 1, "would overwrite"),
        ("b.zarr/inner.png -o b.zarr --force", 1, "would overwrite"),
        (f"{Path('a.zarr').resolve().as_uri()} -o out", 1, "give a local path"),
        (f"a.zarr -o {Path('c.zarr').resolve().as_uri()}", 2, "give a local path"),
    ]:
        assert message in denoise(f"{COPY} {words}", status=status).stderr
    assert contents(".") == before


def test_without_the_extra_a_store_names_it(denoise):
    small("in/a.zarr")
    image("b.png")
    for words in ("in/a.zarr -o out", "b.png -o b.zarr"):
        assert (
            "pip install 'denoise-cli[zarr]'"
            in denoise(f"{COPY} {words}", setup=WITHOUT_ZARR, status=1).stderr
        )
    assert "denoise-cli[zarr]" in denoise(f"{COPY} in -o out -q", setup=WITHOUT_ZARR).stderr
    denoise(f"{COPY} in -o out")
    assert statuses() == {"in/a.zarr": "ok"}
