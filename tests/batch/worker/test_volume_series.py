"""Series of volumes, in one file or many."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile

from denoise_cli import mp_pca
from tests.batch.helpers import dicom_slice, nifti, place, rewritten, statuses, table, versions
from tests.engine.series.phantoms import functional, rmse, with_noise
from tests.formats.helpers import enhanced, item

CLEAN = functional(12, (4, 20, 24))
NOISY = np.rint(with_noise(CLEAN)).astype(np.int16)
EXPECTED = pytest.approx(0, abs=0.501)


def voxels(path):
    return nibabel.load(path).get_fdata().T


def name(volume, index):
    return f"{(volume * 4 + index) * 29 % 101:03}.dcm"  # Not in the order acquired.


def classic(volumes=range(12), pixels=NOISY, folder="in", image_type="M"):
    for volume in volumes:
        for index, plane in enumerate(pixels[volume]):
            dicom_slice(path := f"{folder}/{name(volume, index)}", index)
            dataset = pydicom.dcmread(path)
            dataset.set_pixel_data(plane, "MONOCHROME2", 16)
            dataset.ImageType, dataset.TemporalPositionIdentifier = (
                ["ORIGINAL", "PRIMARY", image_type],
                volume + 1,
            )
            dataset.InstanceNumber = volume * 4 + index + 1
            dataset.save_as(path)


def written(volumes=range(12)):
    return np.array([[pydicom.dcmread(f"out/{name(v, z)}").pixel_array for z in range(4)] for v in volumes])


def test_auto_takes_a_4d_file_as_a_series_with_all_its_outputs(denoise):
    nifti("in/a.nii.gz", NOISY)
    Path("in/a.bval").write_text("0 " * 12)
    nifti("in/short.nii.gz", NOISY[:4])
    nifti("in/ct.nii.gz", np.where(np.arange(24) < 8, -1000, 0).astype(np.int16) + NOISY // 20)
    denoise("auto in -o out --residual removed --noise-map maps --report page.html")
    rows = table()
    assert [rows[f"in/{stem}.nii.gz"]["method"] for stem in ("a", "short", "ct")] == [
        "mp-pca",
        "nlm3d",
        "ct-mixture",
    ]
    assert "of 12 components kept" in rows["in/a.nii.gz"]["message"]
    assert abs(voxels("out/a.nii.gz") - mp_pca(NOISY)).max() == EXPECTED
    np.testing.assert_array_equal(voxels("removed/a.nii.gz"), NOISY - voxels("out/a.nii.gz"))
    assert np.median(voxels("maps/a.nii.gz")) == pytest.approx(10, rel=0.07)
    assert Path("out/a.bval").read_text() == "0 " * 12
    assert '"noun":"Volume","count":12' in Path("page.html").read_text()
    (entry,) = json.loads(denoise("inspect in/a.nii.gz --json").stdout)
    assert (entry["method"], entry["sigma"]) == ("mp-pca", pytest.approx(float(rows["in/a.nii.gz"]["sigma"])))


def test_auto_says_when_a_series_is_too_large_to_take_whole(denoise):
    nifti("a.nii", NOISY)
    said = denoise(f"auto a.nii -o out --max-pixels {NOISY.size - 1}").stderr
    assert table()["a.nii"]["method"] == "nlm3d" and "too large for mp-pca" in said and "--max-pixels" in said


def test_values_past_float32_are_denoised_or_refused(denoise):
    nifti("a.nii", NOISY * 1e39)
    for words in ("nlm3d", "mp-pca --noise-map map.nii"):
        assert "too large to compute with" in denoise(f"{words} a.nii -o b.nii", status=1).stderr
        assert not Path("b.nii").exists()
    denoise("mp-pca a.nii -o b.nii")
    assert rmse(voxels("b.nii") / 1e39, CLEAN) < 5


def test_a_mask_only_chooses_what_changes(denoise):
    mask = np.zeros(NOISY.shape[1:], np.uint8)
    mask[1:3, 5:9, 6:12] = 1
    nifti("a.nii", NOISY)
    nifti("mask.nii", mask)
    denoise("auto a.nii -o b.nii --mask mask.nii")
    assert abs(voxels("b.nii") - np.where(mask, mp_pca(NOISY), NOISY)).max() == EXPECTED


def test_one_volume_is_not_mistaken_for_frames_and_frames_are_a_series(denoise):
    nifti("in/volume.nii", NOISY[:, 0])
    tifffile.imwrite(place("in/frames.tif"), NOISY[:, 0])
    denoise("mp-pca in -o out")
    assert "needs 5 volumes and this has 1, so nlm3d was used" in table()["in/volume.nii"]["message"]
    assert abs(tifffile.imread("out/frames.tif") - mp_pca(NOISY[:, 0])).max() == EXPECTED


def test_dicom_slices_form_a_series_in_a_folder_and_in_a_join(denoise):
    classic()
    shutil.copy(f"in/{name(3, 2)}", "in/copy.dcm")
    denoise("auto in -o out --report page.html")
    assert {row["method"] for row in table().values()} == {"mp-pca"}
    assert abs(written() - mp_pca(NOISY)).max() == EXPECTED
    np.testing.assert_array_equal(pydicom.dcmread("out/copy.dcm").pixel_array, written()[3, 2])
    denoise("auto in -o all.nii")
    np.testing.assert_array_equal(voxels("all.nii"), written())
    assert {entry["method"] for entry in json.loads(denoise("inspect in --json").stdout)} == {"mp-pca"}


def test_phase_images_are_not_mixed_with_magnitudes(denoise):
    classic()
    classic(
        pixels=np.random.default_rng(0).integers(0, 4096, NOISY.shape, np.int16),
        folder="in/p",
        image_type="P",
    )
    denoise("mp-pca in -o out")
    assert abs(written() - mp_pca(NOISY)).max() == EXPECTED


def test_a_damaged_slice_fails_alone_and_a_lost_output_is_made_again(denoise):
    classic()
    damaged = Path(f"in/{name(11, 3)}")
    damaged.write_bytes(damaged.read_bytes()[:-100])
    denoise("mp-pca in -o out", status=1)
    assert [path for path, status in statuses().items() if status != "ok"] == [str(damaged)]
    assert rmse(written(range(11)), CLEAN[:11]) < 5
    assert "so nlm3d was used" in table()[f"in/{name(11, 0)}"]["message"]
    whole, alone = (pydicom.dcmread(f"out/{name(volume, 0)}") for volume in (0, 11))
    assert (whole.SeriesDescription, alone.SeriesDescription) == ("denoised mp-pca", "denoised nlm3d")
    assert " nlm3d " in alone.DerivationDescription and alone.SeriesInstanceUID == whole.SeriesInstanceUID
    classic([11])
    denoise("mp-pca in -o out")
    assert abs(written() - mp_pca(NOISY)).max() == EXPECTED
    before, pixels = versions(), written()
    Path(f"out/{name(2, 1)}").unlink()
    denoise("mp-pca in -o out")
    assert rewritten(before) == [name(2, 1)]
    np.testing.assert_array_equal(written(), pixels)


def test_files_that_each_hold_a_volume_form_a_series(denoise, data):
    source = next((data / "zoo/dicom").rglob("siemens_mosaic*"))
    dataset = pydicom.dcmread(next(source.iterdir()) if source.is_dir() else source)
    clean = dataset.pixel_array + 100.0
    for volume in range(8):
        dataset.PixelData = np.rint(with_noise(clean, 20, volume)).astype(np.uint16).tobytes()
        dataset.InstanceNumber = dataset.AcquisitionNumber = volume + 1
        dataset.SOPInstanceUID = f"1.2.3.{volume}"
        dataset.save_as(place(f"in/{volume}.dcm"))
    denoise("auto in -o out --noise-map maps --report page.html")
    assert all("of 8 components kept" in row["message"] for row in table().values())
    assert rmse(pydicom.dcmread("out/5.dcm").pixel_array, clean) < 12
    sigma = pydicom.dcmread("maps/5.dcm")
    assert np.median(sigma.pixel_array) * sigma.RescaleSlope == pytest.approx(20, abs=1)


def test_an_enhanced_file_keeps_the_order_of_its_frames(denoise):
    times = [item(TemporalPositionIndex=volume + 1) for _ in range(4) for volume in range(12)]
    by_slice = NOISY.swapaxes(0, 1).reshape(48, 20, 24)
    enhanced(Path("a.dcm"), by_slice, np.repeat(range(4), 12).tolist(), FrameContentSequence=times)
    denoise("mp-pca a.dcm -o b.dcm")
    result = pydicom.dcmread("b.dcm").pixel_array.reshape(4, 12, 20, 24).swapaxes(0, 1)
    assert abs(result - mp_pca(NOISY)).max() == EXPECTED


def test_compare_ranks_it_on_the_first_volume(denoise):
    nifti("a.nii", NOISY)
    nifti("clean.nii", CLEAN)
    assert denoise("compare a.nii --reference clean.nii --csv -").rows[0]["method"] == "mp-pca"
