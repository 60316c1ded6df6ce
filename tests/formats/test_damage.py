"""Files that are cut short, corrupted or that claim too much get a `FormatError`, and nothing else."""

import logging
import struct
import subprocess
import sys
import warnings
import zlib

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from PIL import Image
from pydicom import uid

from denoise_cli import formats
from denoise_cli.formats.registry import FORMATS
from tests.formats.helpers import dataset, dicom, enhanced, noise, rewrite, save, shifted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = [
    "a.dcm",
    "frames.dcm",
    "rle.dcm",
    "deflated.dcm",
    "a.nii",
    "a.nii.gz",
    "a.nrrd",
    "raw.nrrd",
    "a.mgz",
    "a.webp",
    "a.pgm",
    "a.tif",
    "a.png",
    "a.jpg",
    "a.bmp",
]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder, pixels = tmp_path_factory.mktemp("sound"), noise((4, 16, 16), np.uint8)
    dicom(folder / "a.dcm", pixels[0], RescaleSlope=2, RescaleIntercept=-5, Modality="CT")
    enhanced(folder / "frames.dcm", pixels, [0, 1, 0, 1])
    save(dataset(pixels), folder / "deflated.dcm", uid.DeflatedExplicitVRLittleEndian)
    data = dataset(pixels)
    data.compress(uid.RLELossless, generate_instance_uid=False)
    save(data, folder / "rle.dcm")
    for name in ("a.nii", "a.nii.gz"):
        nibabel.Nifti1Image(pixels.reshape(16, 16, 2, 2), np.eye(4)).to_filename(folder / name)
    nrrd.write(str(folder / "a.nrrd"), pixels)
    nrrd.write(str(folder / "raw.nrrd"), pixels, {"encoding": "raw"})
    nibabel.MGHImage(pixels, np.eye(4)).to_filename(folder / "a.mgz")
    pages = [Image.fromarray(page) for page in pixels]
    pages[0].save(folder / "a.tif", save_all=True, append_images=pages[1:], dpi=(72, 72))
    for name in ("a.png", "a.jpg", "a.bmp", "a.webp", "a.pgm"):
        pages[0].save(folder / name)
    return folder


@pytest.mark.parametrize("name", NAMES)
def test_a_file_cut_anywhere_fails_and_is_not_skipped(sound, tmp_path, name):
    content = (sound / name).read_bytes()
    for length in np.linspace(0, len(content) - 20, 60, dtype=int):
        (tmp_path / name).write_bytes(content[:length])
        with pytest.raises(formats.FormatError) as caught:
            list(formats.read_parts(tmp_path / name))
        assert not isinstance(caught.value, formats.NotAnImage), length
        assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("name", "skipped"), [("IM0001", False), ("CT.1.2.3", False), ("done.txt", True)])
def test_an_empty_file_fails_if_it_may_be_a_scan(tmp_path, name, skipped):
    (tmp_path / name).touch()
    with pytest.raises(formats.FormatError, match="empty") as caught:
        formats.probe(tmp_path / name)
    assert isinstance(caught.value, formats.NotAnImage) == skipped


@pytest.mark.parametrize("name", NAMES)
def test_a_corrupted_file_is_refused_or_rewritten_in_silence(sound, tmp_path, capfd, name):
    random, content = np.random.default_rng(0), (sound / name).read_bytes()
    for _ in range(40):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[random.integers(min(len(content), 900), size=2)] = random.integers(256, size=2)
        (tmp_path / name).write_bytes(damaged)
        try:
            list(formats.read_parts(tmp_path / name, limit=10**6))
            rewrite(tmp_path / name, tmp_path / "out" / name, shifted, named=False)
        except formats.FormatError:
            continue
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", NAMES)
def test_the_limit_can_be_lowered_and_raised(sound, name):
    size = formats.read(sound / name).stored.size
    assert formats.read(sound / name, limit=size).stored.size == size
    with pytest.raises(formats.FormatError, match="--max-pixels"):
        formats.read(sound / name, limit=size - 1)


@pytest.mark.parametrize("name", NAMES)
def test_reading_and_writing_leave_warnings_and_loggers_as_they_were(sound, tmp_path, name):
    def settings():
        loggers = map(logging.getLogger, ("pydicom", "nibabel", "imagecodecs", "tifffile"))
        return [*warnings.filters], [
            (log.level, log.propagate, *log.handlers, *log.filters) for log in loggers
        ]

    for format in FORMATS.values():
        format.load()
    before = settings()
    rewrite(sound / name, tmp_path / name, shifted, named=False)
    assert settings() == before


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_a_header_that_claims_too_much_is_refused_under_a_memory_cap(sound, tmp_path):
    dicom(tmp_path / "a.dcm", noise((4, 4)), Rows=60000, Columns=60000)
    dicom(tmp_path / "frames.dcm", noise((4, 4)), NumberOfFrames=2_000_000_000)
    for name, offset, claim in [
        ("a.nii", 42, struct.pack("<3h", 30000, 30000, 30000)),
        ("a.bmp", 18, struct.pack("<2i", 60000, 60000)),
        ("a.jpg", (sound / "a.jpg").read_bytes().index(b"\xff\xc0") + 5, struct.pack(">2H", 60000, 60000)),
        (
            "a.png",
            12,
            (chunk := b"IHDR" + struct.pack(">IIB4x", 10**6, 10**6, 8)) + zlib.crc32(chunk).to_bytes(4),
        ),
    ]:
        content = (sound / name).read_bytes()
        (tmp_path / name).write_bytes(content[:offset] + claim + content[offset + len(claim) :])
    tifffile.imwrite(tmp_path / "a.tif", noise((4, 4)), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(10**6)
    script = """if True:
        import pathlib, resource, sys, imagecodecs, nibabel, pydicom, tifffile, PIL.Image
        from denoise_cli import formats
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, used + 2**27))
        for path in pathlib.Path(sys.argv[1]).iterdir():
            try:
                list(formats.read_parts(path))
            except formats.FormatError as error:
                print(error)
    """
    lines = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).splitlines()
    assert ["over the limit" in line for line in lines] == [True] * 7


def test_uncompressed_dicom_loads_no_other_format(sound, tmp_path):
    script = """if True:
        import io, pathlib, sys
        from denoise_cli import formats
        scan = formats.read(pathlib.Path(sys.argv[1]))
        target = formats.plan_output(scan.header, pathlib.Path("out"), formats.Encoding())
        formats.Writer(target, formats.Provenance("auto"), {target.path: io.BytesIO()}).add(scan, scan.pixels)
        print(*{"nibabel", "tifffile", "imagecodecs", "scipy", "numba"} & set(sys.modules))
    """
    assert subprocess.check_output([sys.executable, "-c", script, sound / "a.dcm"], text=True) == "\n"
