"""Inputs, outputs, options and exit statuses."""

import os
import shutil
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile

import denoise_cli
from denoise_cli import formats
from denoise_cli.cli import options
from denoise_cli.engine.catalog import METHODS, Parameter
from denoise_cli.engine.noise.simulate import KINDS
from tests.batch.helpers import (
    contents,
    image,
    images,
    link,
    nifti,
    outputs,
    place,
    posix_only,
    scene,
    stable_rows,
    statuses,
    table,
    versions,
)


def test_one_file_gets_the_python_functions_pixels_and_a_csv_beside_it(denoise):
    image("a.png")
    image("clean.png", sigma=0)
    result = denoise("laplace-map a.png -o b.png --reference clean.png")
    written = iio.imread("b.png")
    np.testing.assert_array_equal(written, np.rint(denoise_cli.laplace_map(scene())))
    row = table("b.csv")["a.png"]
    assert ",".join(row) == (
        "input,output,method,preset,status,compared_to,psnr,ssim,epi,coc,fom,rmse,snr,"
        "data_range,sigma,seconds,message,noise,noise_left,detail_lost"
    )
    assert list(row.values())[1:6] == ["b.png", "laplace-map", "standard", "ok", "reference"]
    expected = denoise_cli.evaluate(written, scene(sigma=0))
    for name in ("psnr", "ssim", "epi", "coc", "fom", "rmse", "snr", "data_range"):
        assert float(row[name]) == pytest.approx(getattr(expected, name), rel=1e-5)
    assert float(row["sigma"]) == pytest.approx(10, rel=0.25)
    assert result.stdout == ""
    assert sorted(path.name for path in Path().iterdir()) == ["a.png", "b.csv", "b.png", "clean.png"]


def test_folders_are_mirrored_and_several_get_a_subfolder_each(denoise):
    for path in ("x/scans/a.png", "x/scans/deep/b.png", "y/scans/a.png", "z/c.png", "loose.png"):
        image(path)
    assert "median noise_left 0." in denoise("laplace-map x/scans").stderr
    assert sorted(outputs("denoised")) == ["a.png", "deep/b.png"]
    denoise("laplace-map x/scans y/scans z loose.png z/c.png -o out")
    assert sorted(outputs()) == [
        "loose.png",
        "x/scans/a.png",
        "x/scans/deep/b.png",
        "y/scans/a.png",
        "z/c.png",
    ]


@posix_only
def test_bad_inputs_get_one_line_each_and_the_rest_go_on(denoise):
    image("in/good.png")
    Path("in/empty.png").touch()
    Path("in/cut.png").write_bytes(Path("in/good.png").read_bytes()[:200])
    Path("in/notes.txt").write_text("words")
    os.mkfifo("in/pipe")
    before = contents("in")
    lines = denoise("laplace-map in missing.png -o out -q", status=1).stderr.splitlines()
    assert sorted(line.split(": ")[1] for line in lines) == ["in/cut.png", "in/empty.png", "missing.png"]
    assert list(statuses().values()) == ["failed", "failed", "ok", "skipped", "skipped", "failed"]
    assert list(outputs()) == ["good.png"]
    assert contents("in") == before
    assert "Traceback" in denoise("laplace-map in/cut.png -o out -v", status=1).stderr
    denoise("laplace-map in/notes.txt -o one.png", status=1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("laplace-mpa a.png", "Did you mean 'laplace-map'?"),
        ("nlm a.png", "Did you mean 'nlm3d'?"),
        ("laplace-map a.png --sigam 3", "--sigma"),
        ("laplace-map a.png --sigma nan", "not a finite number"),
        ("laplace-map a.png --strength -1", "--strength"),
        ("laplace-map a.png --preset fast", "'paper'"),
        ("laplace-map a.png --window 40 0", "--window"),
        ("laplace-map a.png --reference nowhere", "nowhere: no such file"),
        ("laplace-map a.png b.png -o c.png", "need a folder"),
        ("laplace-map a.png --picture --dtype float32", "8 bits"),
        ("laplace-map a.png -o c.png --csv c.png", "two options"),
        ("evaluate a.png", "--reference"),
        ("add-noise a.png --noise white --seed 1", "sigma"),
    ],
)
def test_wrong_usage_is_one_line_and_writes_nothing(denoise, words, message):
    image("a.png")
    image("b.png")
    (line,) = denoise(words, status=2).stderr.splitlines()
    assert message in line
    assert sorted(path.name for path in Path().iterdir()) == ["a.png", "b.png"]


@pytest.mark.parametrize(
    "words",
    [
        "in/a.png -o in/a.png",
        "in/a.png -o in",
        "in -o in",
        "in clean -o clean",
        "in/a.png -o soft.png",
        "in/a.png -o hard.png",
        "in -o linked",
        "in -o out --csv in/a.png",
        "in -o out --residual in",
        "in -o clean --reference clean",
        "in/a.png -o clean/a.png --reference clean",
        "in/a.png -o clean --mask clean/a.png",
        "in/a.png -o b.png --residual hard.png",
        "in -o out --reference clean --min psnr=1 --junit clean/a.png",
    ],
)
def test_nothing_that_is_read_is_overwritten_even_with_force(start, words):
    image("in/a.png")
    image("clean/a.png", sigma=0)
    if "hard" in words:
        Path("hard.png").hardlink_to("in/a.png")
    elif "soft" in words or "linked" in words:
        link("soft.png", "in/a.png")
        link("linked", "in")
    before = contents("in"), contents("clean")
    assert start(f"laplace-map {words} --force").wait() in (1, 2)
    assert (contents("in"), contents("clean")) == before


def test_files_of_others_are_replaced_only_with_force(denoise):
    image("a.png")
    image("out/a.png", 1)
    theirs = contents()
    assert "--force" in denoise("laplace-map a.png -o out", status=1).stderr
    assert contents() == theirs
    Path("mine.csv").write_text("a,b\n")
    denoise("laplace-map a.png -o b.png --csv mine.csv", status=2)
    assert Path("mine.csv").read_text() == "a,b\n"
    denoise("laplace-map a.png -o out --csv mine.csv --force")
    assert contents() != theirs
    denoise("laplace-map a.png -o out/a.png --strength 0")
    np.testing.assert_array_equal(iio.imread("out/a.png"), scene())


def test_inputs_with_one_output_each_fail(denoise):
    for path in ("in/a.png", "in/a.jpg", "in/b.jpg"):
        image(path)
    denoise("laplace-map in -o out", status=1)
    assert statuses() == {"in/a.jpg": "failed", "in/a.png": "failed", "in/b.jpg": "ok"}
    assert list(outputs()) == ["b.png"]


def test_a_later_run_does_not_take_another_inputs_output(denoise):
    image("x/a.png", 1)
    image("y/a.png", 2)
    denoise("laplace-map x/a.png -o out")
    first = contents()
    assert "x/a.png" in denoise("laplace-map y/a.png -o out", status=1).stderr
    assert contents() == first
    denoise("laplace-map y/a.png -o out --force")
    assert statuses() == {"y/a.png": "ok"}


@posix_only
def test_what_people_type(denoise):
    for path in ("in/UPPER.PNG", "in/снимок 1 é.png", "in/.hidden.png", "in/.git/a.png", "far/b.png"):
        place(path).write_bytes(iio.imwrite("<bytes>", scene(), extension=".png"))
    for name in ("in/no-suffix", os.fsdecode(b"in/latin-\xe9.png"), "in/line\nbreak.png", "=cmd.png"):
        shutil.copy("far/b.png", name)
    Path("in/._UPPER.PNG").write_bytes(b"\0\5\26\7")
    for name, target in (("loop", "."), ("up", ".."), ("self", "self"), ("far", "../far")):
        Path("in", name).symlink_to(target)
    denoise("laplace-map in/ =cmd.png -o out")
    assert {name for name, status in statuses().items() if status == "ok"} == {
        "./=cmd.png", "in/UPPER.PNG", "in/far/b.png", "in/latin-\\xe9.png",
        "in/line\nbreak.png", "in/no-suffix", "in/снимок 1 é.png",
    }  # fmt: skip
    before, rows = versions(), table()
    denoise("laplace-map in/ =cmd.png -o out")
    assert (versions(), table()) == (before, rows)


def test_references_match_by_path_and_then_by_stem(denoise):
    for name in ("a", "sub/b", "sub/c", "d", "e", "other/b"):
        image(f"in/{name}.png", sigma=0)
    for name in ("a.png", "sub/b.tif", "c.png"):
        image(f"clean/{name}", sigma=0)
    image("clean/d.png", shape=(30, 30))
    rows = {row["input"]: row for row in denoise("evaluate in --reference clean", status=1).rows}
    assert [name for name, row in rows.items() if row["psnr"] == "inf"] == [
        "in/a.png",
        "in/sub/b.png",
        "in/sub/c.png",
    ]
    assert "32x40" in rows["in/d.png"]["message"] and "30x30" in rows["in/d.png"]["message"]
    assert "no reference" in rows["in/e.png"]["message"]
    assert "no reference" in rows["in/other/b.png"]["message"]
    assert sorted(path.name for path in Path().iterdir()) == ["clean", "in"]


def test_a_glob_may_name_the_runs_own_output_and_its_reference(denoise):
    images(".", 2)
    for _ in range(2):
        denoise("laplace-map -o out --reference 00.png", *Path().iterdir())
        assert statuses() == {"00.png": "ok", "01.png": "ok"}


def test_mask_window_and_range(denoise):
    image("a.png")
    image("clean.png", sigma=0)
    mask = np.zeros((32, 40), np.uint8)
    mask[4:28, :24] = 1
    iio.imwrite("mask.png", mask)
    (row,) = denoise("laplace-map a.png -o b.png --mask mask.png --csv - --data-range 100").rows
    change = iio.imread("b.png") - scene().astype(float)
    assert not change[mask == 0].any()
    assert float(row["psnr"]) == pytest.approx(
        10 * np.log10(100**2 / np.mean(change[mask == 1] ** 2)), abs=1e-3
    )
    (row,) = denoise("evaluate a.png --reference clean.png --window 80 20").rows
    error = scene().clip(70, 90) - scene(sigma=0).clip(70, 90).astype(float)
    assert (row["data_range"], float(row["rmse"])) == (
        "20",
        pytest.approx(np.sqrt(np.mean(error**2)), rel=1e-4),
    )


def test_a_file_of_labels_serves_as_a_mask(denoise):
    nifti("a.nii", scene())
    labels = nibabel.Nifti1Image(np.where(scene(sigma=0) > 100, 7, 0).astype(np.uint8).T, np.eye(4))
    labels.header.set_intent("label")
    labels.to_filename("mask.nii")
    denoise("laplace-map a.nii -o b.nii --mask mask.nii --sigma 10")
    changed = scene() != nibabel.load("b.nii").get_fdata().T
    assert changed[8:22, 10:30].sum() == changed.sum() > 0


def test_conversions_and_the_residual(denoise, samples):
    image("in/a.png")
    denoise("laplace-map in -o out --dtype float32 --residual removed")
    np.testing.assert_allclose(
        tifffile.imread("out/a.tif") + tifffile.imread("removed/a.tif"), scene(), atol=1e-4
    )
    ct = samples / "noisy/ct/abdomen-1.dcm"
    assert "--picture" in denoise("laplace-map -o ct.png", ct, status=1).stderr
    denoise("laplace-map -o ct.png --picture --window 40 400", ct)
    assert iio.imread("ct.png").dtype == np.uint8
    denoise("laplace-map -o ct.dcm --residual removed.dcm", ct)
    assert len({pydicom.dcmread(path).SeriesInstanceUID for path in (ct, "ct.dcm", "removed.dcm")}) == 3


def test_pairs_and_sidecars_are_one_input(denoise):
    nifti("in/pair.hdr", scene())
    nifti("in/dwi.nii.gz", scene())
    Path("in/dwi.bval").write_text("0\n")
    denoise("laplace-map in -o out")
    assert statuses() == {"in/dwi.nii.gz": "ok", "in/pair.hdr": "ok"}
    before = versions()
    denoise("laplace-map in -o out")
    assert versions() == before
    Path("in/dwi.json").write_text("{}")
    denoise("laplace-map in -o out")
    assert statuses() == {"in/dwi.nii.gz": "ok", "in/pair.hdr": "ok"}
    assert sorted(outputs()) == ["dwi.bval", "dwi.json", "dwi.nii.gz", "pair.hdr", "pair.img"]
    denoise("laplace-map -o globbed", *sorted(Path("in").iterdir()))
    assert contents("globbed") == contents()
    denoise("laplace-map in/pair.img -o half")
    assert sorted(outputs("half")) == ["pair.hdr", "pair.img"]


def test_four_dimensions_pass_a_volume_at_a_time_but_score_as_a_whole(denoise):
    clean = scene(sigma=0, shape=(3, 2, 32, 40)) * np.float32([1, 2, 5])[:, None, None, None]
    noisy = clean + np.random.default_rng(0).normal(0, 9, clean.shape).astype(np.float32)
    nifti("a.nii", noisy)
    nifti("clean.nii", clean)
    nifti("mask.nii", np.ones(clean.shape[1:], np.uint8))
    words = "laplace-map a.nii -o b.nii --reference clean.nii --mask mask.nii --csv - --max-pixels"
    (row,) = denoise(words, clean[0].size).rows
    expected = denoise_cli.evaluate(nibabel.load("b.nii").get_fdata(dtype=np.float32).T, clean)
    for name in ("psnr", "ssim", "epi", "coc", "fom", "rmse", "snr", "data_range"):
        assert float(row[name]) == pytest.approx(getattr(expected, name), rel=1e-4)
    assert "--max-pixels" in denoise(words, clean[0].size - 1, status=1).stderr


def test_added_noise_follows_the_seed_and_differs_between_files(denoise):
    images("in", 2, sigma=0)
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        denoise(f"add-noise in --noise white --sigma 10 --seed {seed} -o {folder}")
    assert contents("a") == contents("b") != contents("c")
    first, second = (iio.imread(f"a/0{index}.png") - scene(sigma=0).astype(float) for index in (0, 1))
    assert first.std() == pytest.approx(10, rel=0.1)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.1
    assert [row["status"] for row in denoise("evaluate a --reference in").rows] == ["ok", "ok"]
    assert tuple(options.SIMULATION[0].type.choices) == KINDS


def test_results_do_not_depend_on_jobs(denoise):
    images("in", 5)
    denoise("laplace-map in -o one --jobs 1")
    denoise("laplace-map in -o two --jobs 2")
    assert (contents("one"), stable_rows("one/metrics.csv")) == (
        contents("two"),
        stable_rows("two/metrics.csv"),
    )


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_help_has_an_example_the_citation_and_each_parameter(denoise, method):
    text = " ".join(denoise(f"{method.name} --help").stdout.split())
    assert f"denoise {method.name} " in text.partition("Example:")[2]
    assert method.citation.split()[0] in text
    assert all(f"--{parameter.name.replace('_', '-')}" in text for parameter in method.parameters)


def test_a_yes_or_no_parameter_gets_both_flags():
    option = options.for_parameter(Parameter("de_stripe", bool, None, "Help."))
    assert (option.name, option.opts, option.secondary_opts) == (
        "de_stripe",
        ["--de-stripe"],
        ["--no-de-stripe"],
    )


def test_version(denoise):
    assert denoise("--version").stdout == f"denoise-cli {denoise_cli.__version__}\n"


@pytest.mark.parametrize("preset", ["paper", "standard"])
def test_a_noise_map_holds_the_deviation_in_real_units(denoise, samples, preset):
    source = samples / "noisy/ct/abdomen-1.dcm"
    words = f"ct-mixture {source} -o a.dcm --preset {preset} --csv -"
    (row,) = denoise(f"{words} --noise-map map.dcm --residual removed.dcm").rows
    denoise(f"{words} --noise-map map.nii")
    scan, rounded, exact = (formats.read(Path(path)) for path in (source, "map.dcm", "map.nii"))
    np.testing.assert_allclose(rounded.pixels, exact.pixels.squeeze(), atol=0.51)
    assert np.median(rounded.pixels[scan.pixels > -200]) == pytest.approx(float(row["sigma"]), rel=0.15)
    assert len({pydicom.dcmread(name).SeriesInstanceUID for name in ("a.dcm", "map.dcm", "removed.dcm")}) == 3


def test_an_output_given_as_the_last_word_gets_advice_and_leaves_no_row(denoise):
    image("a.png")
    image("b.png")
    said = denoise("laplace-map a.png clean.png", status=2).stderr
    assert "clean.png: no such file" in said and "put -o before it" in said and not Path("denoised").exists()
    assert "put -o before it" in denoise("laplace-map a.png b.png clean.png", status=1).stderr
    denoise("laplace-map a.png -o clean.png")
    denoise("laplace-map a.png b.png")
    assert statuses("denoised/metrics.csv") == {"a.png": "ok", "b.png": "ok"}
    Path("b.png").unlink()
    denoise("laplace-map a.png b.png")
