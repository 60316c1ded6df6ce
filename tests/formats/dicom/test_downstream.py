"""Real files through the command, and its outputs through the programs that come next."""

import csv
import re
import shutil
import socket
import subprocess
import sys

import nibabel
import numpy as np
import pydicom
import pytest

from denoise_cli import formats
from tests.formats.helpers import dicom, noise, rewrite, shifted, write

SERIES = ["ct-abdomen-series", "ct-head-series", "mr-t1-series"]
VOLUME_FILES = ["siemens_mosaic", "philips_enhanced_mr.dcm", "siemens_xa10_enhanced_mr.dcm"]
ALLOWED_IF_DERIVED = re.compile(
    "present when condition unsatisfied.*<(MRPulseSequence|CardiacSynchronization|BulkMotionSynchronization)>"
)


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs {' and '.join(programs)}")


def run(*words, check=True):
    return subprocess.run(words, capture_output=True, text=True, errors="replace", check=check, timeout=600)


def denoise(*words):
    run(sys.executable, "-m", "denoise_cli", "laplace-map", *words)


def errors(path):
    """dciodvfy objects to pulse sequence and gating attributes in a derived image, which PS3.3 allows."""
    lines = run("dciodvfy", path, check=False).stderr.splitlines()
    return {line for line in lines if "Error" in line and not ALLOWED_IF_DERIVED.search(line)}


def converted(folder, scratch):
    scratch.mkdir()
    run("dcm2niix", "-f", "image", "-o", scratch, folder)
    return [nibabel.load(path) for path in sorted(scratch.glob("*.nii"))]


@pytest.fixture(scope="module")
def sources(data, tmp_path_factory):
    """A folder for each series, of a few neighbouring slices or of one file of volumes."""
    root = tmp_path_factory.mktemp("sources")
    groups = {name: sorted((data / "scans" / name).iterdir())[:4] for name in SERIES}
    for name, paths in (groups | {name: [data / "zoo/dicom" / name] for name in VOLUME_FILES}).items():
        (root / name).mkdir()
        for path in paths:
            shutil.copyfile(path, root / name / path.name)
    return root


@pytest.fixture(scope="module")
def denoised(sources, tmp_path_factory):
    root = tmp_path_factory.mktemp("denoised")
    denoise(sources, "-o", root, "--csv", "-")
    return root


@needs("dciodvfy")
def test_dciodvfy_finds_no_new_error_in_a_noise_map(sources, tmp_path):
    for folder in sources.iterdir():
        source = min(folder.iterdir())
        rewrite(source, tmp_path / "map.dcm", lambda pixels: 0 * pixels + 2.4, residual=True, noise_map=True)
        scan = formats.read(tmp_path / "map.dcm")
        assert scan.pixels.max() == pytest.approx(2.4, rel=1e-3)
        assert errors(tmp_path / "map.dcm") <= errors(source), folder.name


@pytest.fixture(scope="module")
def zoo_rows(data, tmp_path_factory):
    root = tmp_path_factory.mktemp("zoo")
    denoise(data / "zoo", "-o", root, "--strength", "0")
    with (root / "metrics.csv").open(encoding="utf-8", newline="") as stream:
        return [row | {"output": root / row["output"]} for row in csv.DictReader(stream)]


def test_the_zoo_comes_back_unchanged_at_strength_zero(data, zoo_rows):
    skipped = [row["input"].rpartition("/")[2] for row in zoo_rows if row["status"] != "ok"]
    assert skipped == ["liver.dcm", "row_major.dconn.nii"]
    assert len(zoo_rows) == sum(path.suffix != ".img" for path in data.glob("zoo/*/*"))
    for row in zoo_rows:
        if row["status"] == "ok":
            before, after = formats.read(data / row["input"]), formats.read(row["output"])
            np.testing.assert_array_equal(after.stored, before.stored, row["input"])


@needs("dciodvfy")
def test_dciodvfy_finds_no_new_error(data, zoo_rows, sources, denoised):
    zoo = [(data / row["input"], row["output"]) for row in zoo_rows if row["status"] == "ok"]
    firsts = [min(folder.iterdir()) for folder in sources.iterdir()]
    series = [(path, denoised / path.relative_to(sources)) for path in firsts]
    for source, output in [*(pair for pair in zoo if pair[0].parent.name == "dicom"), *series]:
        assert not errors(output) - errors(source), source.name


@needs("dciodvfy")
@pytest.mark.parametrize(
    "name",
    [
        "OBXXXX1A_rle_2frame.dcm",
        "eCT_Supplemental.dcm",
        "mlut_18.dcm",
        "parametric_map_float.dcm",
        "philips_enhanced_mr.dcm",
    ],
)
def test_dciodvfy_finds_no_new_error_in_a_residual(data, tmp_path, name):
    source = data / "zoo/dicom" / name
    rewrite(source, tmp_path / name, lambda pixels: pixels - shifted(pixels), residual=True)
    assert not errors(tmp_path / name) - errors(source)


@needs("dciodvfy")
@pytest.mark.parametrize(
    ("sop_class", "modality", "intent"),
    [
        ("1.1", "DX", "FOR PRESENTATION"),
        ("1.1.1", "DX", "FOR PROCESSING"),
        ("1.2.1", "MG", "FOR PROCESSING"),
        ("128", "PT", None),
    ],
)
def test_a_residual_is_valid_where_there_may_be_no_intercept(tmp_path, sop_class, modality, intent):
    kind = {"SOPClassUID": f"1.2.840.10008.5.1.4.1.1.{sop_class}", "Modality": modality, "BitsStored": 16}
    source = dicom(
        tmp_path / "in",
        noise((4, 4)),
        PresentationIntentType=intent,
        RescaleSlope=1,
        RescaleIntercept=0,
        **kind,
    )
    rewrite(source, tmp_path / "out", lambda pixels: pixels - 100, residual=True)
    assert not errors(tmp_path / "out") - errors(source)


@needs("dcm2niix")
@pytest.mark.parametrize("name", SERIES + VOLUME_FILES)
def test_dcm2niix_gives_the_same_shape_and_affine(sources, denoised, tmp_path, name):
    before, after = converted(sources / name, tmp_path / "a"), converted(denoised / name, tmp_path / "b")
    assert before
    for original, result in zip(before, after, strict=True):
        assert result.shape == original.shape
        np.testing.assert_allclose(result.affine, original.affine)
        assert not np.array_equal(result.dataobj, original.dataobj)


@needs("dcm2niix")
@pytest.mark.parametrize("name", ["ct-abdomen-series", "mr-t1-series", *VOLUME_FILES])
def test_our_nifti_puts_each_voxel_where_dcm2niix_does(sources, tmp_path, name):
    """The tilted series is left out: for that, dcm2niix's affine is not the one that the headers give."""
    images = converted(sources / name, tmp_path / "a")
    theirs = nibabel.as_closest_canonical(images[0])
    header, volumes = formats.join_series([formats.probe(path) for path in (sources / name).iterdir()])
    scans = [formats.read(member.path) for volume in volumes for member in volume.slices]
    target = formats.plan_output(header, tmp_path / "ours.nii", formats.Encoding(), named=True)
    write(target, [(scan, scan.pixels) for scan in scans])
    ours = nibabel.as_closest_canonical(nibabel.load(target.path))
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=0.02)
    first = ours.get_fdata().reshape(*theirs.shape, len(images))[..., 0]
    assert np.corrcoef(first.ravel(), theirs.get_fdata().ravel())[0, 1] > 0.99999


@needs("storescu", "storescp")
def test_a_dicom_server_accepts_every_output(zoo_rows, denoised, tmp_path):
    zoo = [row["output"] for row in zoo_rows if row["status"] == "ok" and "/dicom/" in row["input"]]
    paths = [*zoo, *denoised.glob("[!.]*/*")]
    # storescp would listen on every interface, so it is handed a connection accepted on loopback.
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        port = str(listener.getsockname()[1])
        with subprocess.Popen(["storescu", "--required", "127.0.0.1", port, *paths]) as client:
            with listener.accept()[0] as connection:
                server = ["storescp", "--inetd", "--promiscuous", "--output-directory", tmp_path]
                subprocess.run(server, stdin=connection, timeout=120, check=True)
            assert client.wait(60) == 0

    def uids(files):
        return {pydicom.dcmread(path, stop_before_pixels=True).SOPInstanceUID for path in files}

    assert uids(tmp_path.iterdir()) == uids(paths)
