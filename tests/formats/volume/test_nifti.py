import struct
import tracemalloc

import nibabel
import numpy as np
import pytest

from denoise_cli import formats
from tests.formats.helpers import MADE_BY, noise, rewrite, shifted

AFFINE = np.array([[0, -2, 0, 10], [1.5, 0, 0, -20], [0, 0, 3, 30], [0, 0, 0, 1]])


def nifti(path, voxels, kind=nibabel.Nifti1Image, **fields):
    image = kind(voxels, AFFINE, dtype=voxels.dtype)
    for name, value in fields.items():
        image.header[name] = value
    image.to_filename(path)
    return path


@pytest.mark.parametrize(
    ("sizes", "shape", "spacing"),
    [
        ((4, 5), (5, 4), (2, 1.5)),
        ((4, 5, 1), (5, 4), (2, 1.5)),
        ((4, 1, 6), (6, 4), (3, 1.5)),
        ((4, 5, 6, 1), (6, 5, 4), (3, 2, 1.5)),
        ((4, 5, 1, 7), (7, 5, 4), (2, 1.5)),
        ((4, 5, 6, 1, 3), (3, 6, 5, 4), (3, 2, 1.5)),
        ((4, 5, 6, 2, 3), (3, 2, 6, 5, 4), (3, 2, 1.5)),
    ],
)
def test_singleton_axes_are_hidden_and_come_back(tmp_path, sizes, shape, spacing):
    voxels = noise(sizes)
    header = formats.probe(nifti(tmp_path / "in.nii", voxels))
    assert (header.shape, header.spacing, header.spatial_ndim) == (shape, spacing, len(spacing))
    rewrite(header.path, tmp_path / "out.nii", lambda pixels: pixels + 1)
    np.testing.assert_array_equal(nibabel.load(tmp_path / "out.nii").dataobj, voxels + 1, strict=True)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("name", ["out.nii.gz", "OUT.HDR", "out.img.gz"])
def test_the_header_stays_in_every_container(tmp_path, kind, name):
    image = kind(noise((3, 4, 5, 2), ">i2"), AFFINE, kind.header_class(endianness=">"), dtype=">i2")
    image.set_qform(np.diag([1.5, 2, 3, 1]), "scanner")
    image.set_sform(AFFINE, "mni")
    image.header.set_slope_inter(0.5, -7)
    image.header.set_xyzt_units("micron", "msec")
    image.header.set_intent("t test", (12,), "contrast")
    image.header["pixdim"][4], image.header["descrip"] = 800, b"TE=30"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    image.to_filename(tmp_path / "in.nii")
    rewrite(tmp_path / "in.nii", tmp_path / name, lambda pixels: pixels + 1)
    before, after = nibabel.load(tmp_path / "in.nii"), nibabel.load(tmp_path / name)
    for field in set(before.header) - {"descrip", "magic", "vox_offset"}:
        np.testing.assert_array_equal(after.header[field], before.header[field], field)
    assert after.header["descrip"].item().decode() == f"TE=30; {MADE_BY.stamp}"
    assert after.header.extensions == before.header.extensions
    np.testing.assert_array_equal(after.dataobj.get_unscaled(), before.dataobj.get_unscaled() + 2)


def test_float32_output_drops_the_scaling(tmp_path):
    path = nifti(tmp_path / "in.nii", noise((3, 4, 5)), scl_slope=2, scl_inter=1)
    rewrite(path, tmp_path / "out.nii", lambda pixels: pixels + 0.25, float32=True)
    np.testing.assert_array_equal(nibabel.load(tmp_path / "out.nii").get_fdata(), 2 * noise((3, 4, 5)) + 1.25)


def test_values_that_are_not_finite_stay(tmp_path):
    path = nifti(tmp_path / "in.nii", np.array([[1, np.nan], [np.inf, -np.inf]], np.float32))
    rewrite(path, tmp_path / "out.nii", np.zeros_like)
    np.testing.assert_array_equal(
        nibabel.load(tmp_path / "out.nii").dataobj, [[0, np.nan], [np.inf, -np.inf]]
    )


def test_colour_voxels_are_channels(tmp_path):
    samples = noise((3, 4, 5, 3), np.uint8)
    path = nifti(tmp_path / "in.nii", samples.view([(name, "u1") for name in "RGB"])[..., 0])
    rewrite(path, tmp_path / "out.nii", lambda pixels: pixels + np.float32([0, 1, 2]))
    np.testing.assert_array_equal(
        np.asarray(nibabel.load(tmp_path / "out.nii").dataobj)["B"], samples[..., 2] + 2
    )


def test_sidecars_follow_the_output(tmp_path):
    for ending in (".json", ".bval", ".BVEC", ".mat"):
        (tmp_path / f"dwi.v1{ending}").write_text(f'"{ending}"')
    rewrite(nifti(tmp_path / "dwi.v1.nii.gz", noise((3, 3, 3))), tmp_path / "out" / "clean.nii")
    copies = {path.name: path.read_text() for path in tmp_path.glob("out/*") if path.suffix != ".nii"}
    assert copies == {f"clean{ending}": f'"{ending}"' for ending in (".json", ".bval", ".BVEC")}


@pytest.mark.parametrize("name", ["out.hdr", "out.nii"])
def test_an_analyze_pair_is_one_input_and_keeps_the_geometry_that_spm_gave_it(tmp_path, name):
    path = nifti(tmp_path / "in.img", noise((3, 4, 5), np.int16), nibabel.Spm99AnalyzeImage)
    assert formats.probe(path).path == tmp_path / "in.hdr"
    rewrite(path, tmp_path / name)
    np.testing.assert_allclose(nibabel.load(tmp_path / name).affine, AFFINE)
    np.testing.assert_array_equal(nibabel.load(tmp_path / name).get_fdata(), noise((3, 4, 5)))


def test_labels_are_told_by_intent_and_never_by_value(tmp_path):
    labels = noise((3, 3, 3), np.uint8, high=2)
    assert formats.probe(nifti(tmp_path / "mask.nii", labels)).shape == (3, 3, 3)
    with pytest.raises(formats.NotAnImage, match="label map"):
        formats.probe(nifti(tmp_path / "in.nii", labels, intent_code=1002))
    with pytest.raises(formats.NotAnImage, match="label map"):
        formats.read(tmp_path / "in.nii")
    np.testing.assert_array_equal(formats.read(tmp_path / "in.nii", labels=True).pixels, labels.T)


def test_memory_does_not_grow_with_the_number_of_volumes(tmp_path):
    peaks = []
    for count in (2, 2, 40):
        path = nifti(tmp_path / "in.nii", noise((32, 32, 32, count)))
        target = formats.plan_output(formats.probe(path), tmp_path / "out.nii", formats.Encoding())
        tracemalloc.start()
        with target.path.open("wb") as stream:
            writer = formats.Writer(target, MADE_BY, {target.path: stream})
            for scan in formats.read_parts(path):
                writer.add(scan, shifted(scan.pixels))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize("order", "<>")
def test_extensions_stay_byte_for_byte_and_the_extremes_go(tmp_path, order):
    contents = {40: b"\1" + bytes(39), 2: b"not DICOM".ljust(24, b"\0"), 6: bytes(8)}
    extensions = b"".join(
        struct.pack(order + "ii", 8 + len(body), code) + body for code, body in contents.items()
    )
    fields = nibabel.Nifti1Header(endianness=order)
    fields.set_data_shape((2, 2))
    fields["vox_offset"], fields["glmax"] = 352 + len(extensions) + 32, 9
    (tmp_path / "in.nii").write_bytes(fields.binaryblock + b"\1\0\0\0" + extensions + bytes(32 + 16))
    rewrite(tmp_path / "in.nii", tmp_path / "out.nii")
    written = (tmp_path / "out.nii").read_bytes()
    assert written[352:-16] == extensions and nibabel.Nifti1Header(written[:348])["glmax"] == 0
