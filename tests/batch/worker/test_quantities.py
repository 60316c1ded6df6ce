"""What a file says of its values reaches the method, and what the method keeps reaches the file."""

import json

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile

from denoise_cli.engine.catalog import MAGNITUDE, OTHER_QUANTITY, PHASE
from denoise_cli.engine.result import FLOOR_KEPT, WRAPPED
from denoise_cli.formats import read
from tests.batch.helpers import dicom_slice, nifti, place, table
from tests.engine.phantoms import head, magnitude


def edited_slice(path, index=0, modality="MR", **attributes):
    dicom_slice(path, index, modality=modality)
    dataset = pydicom.dcmread(path)
    dataset.update(attributes)
    dataset.save_as(path)
    return place(path)


@pytest.mark.parametrize(
    ("attributes", "quantity"),
    [
        ({}, None),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "M", "ND"]}, MAGNITUDE),
        ({"ImageType": ["DERIVED", "PRIMARY", "DIXON", "IN_PHASE"]}, None),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}, PHASE),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "PHASE MAP"]}, PHASE),
        ({"ComplexImageComponent": "PHASE"}, PHASE),
        ({"ComplexImageComponent": "REAL"}, OTHER_QUANTITY),
        ({"ImageType": ["DERIVED", "PRIMARY", "M", "ND", "UNI"]}, OTHER_QUANTITY),
        ({"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "ADC"]}, OTHER_QUANTITY),
        ({"ImageType": ["DERIVED", "PRIMARY", "T1 MAP"]}, OTHER_QUANTITY),
        ({"modality": "CT"}, None),
        ({"modality": "CT", "RescaleType": "Z_EFF"}, OTHER_QUANTITY),
    ],
)
def test_dicom_says_what_its_values_are(tmp_path, attributes, quantity):
    assert read(edited_slice(tmp_path / "a.dcm", **attributes)).quantity == quantity


@pytest.mark.parametrize(
    ("name", "sidecar", "quantity"),
    [
        ("a", None, None),
        ("a", [1], None),
        ("sub-1_acq-phase_T1w", None, MAGNITUDE),
        ("sub-1_part-phase_T1w", None, PHASE),
        ("sub-1_phasediff", None, PHASE),
        ("sub-1_part-real_bold", None, OTHER_QUANTITY),
        ("sub-1_R2starmap", {"Modality": "MR", "ImageType": ["ORIGINAL", "PRIMARY", "M"]}, OTHER_QUANTITY),
        ("a", {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND", "PHASE"]}, PHASE),
        ("a", {"Units": "rad"}, PHASE),
        ("a", {"Modality": "PT"}, OTHER_QUANTITY),
    ],
)
def test_a_volumes_name_and_sidecar_say_what_its_values_are(tmp_path, name, sidecar, quantity):
    nifti(tmp_path / f"{name}.nii.gz", np.ones((2, 2, 2), "f4"))
    if sidecar:
        (tmp_path / f"{name}.json").write_text(json.dumps(sidecar))
    assert read(tmp_path / f"{name}.nii.gz").quantity == quantity


def test_the_phase_of_a_series_is_copied_and_its_magnitudes_are_denoised(denoise):
    for index in range(4):
        for number, part in enumerate("MP"):
            uid = f"1.2.3.{number + 1}.{index + 1}"
            edited_slice(
                f"in/{part}{index}", index, ImageType=["ORIGINAL", "PRIMARY", part], SOPInstanceUID=uid
            )
    denoise("auto in -o out")
    for name, row in table().items():
        same = np.array_equal(*(pydicom.dcmread(path).pixel_array for path in (name, row["output"])))
        assert same == (WRAPPED in row["message"]) == name.startswith("in/P")


def test_a_map_beside_a_magnitude_keeps_its_floor(denoise):
    clean = head((16, 32, 32))
    noisy = magnitude(clean, 10)
    for suffix in ("T1w", "T1map"):
        nifti(f"in/a_{suffix}.nii", noisy)
    denoise("nlm3d in -o out --noise rician")
    scan, other = (nibabel.load(f"out/a_{s}.nii").get_fdata().T[clean == 0].mean() for s in ("T1w", "T1map"))
    assert scan < 5 and other == pytest.approx(noisy[clean == 0].mean(), rel=0.05)
    assert FLOOR_KEPT in table()["in/a_T1map.nii"]["message"]


@pytest.mark.parametrize(
    "means", [[[0.3, 0.3], [0.3, 0.3]], [[0.2, 1.2], [1.2, 0.1]]], ids=["grey", "mosaic"]
)
def test_sparse_counts_keep_their_total_in_an_integer_file(denoise, means):
    counts = np.random.default_rng(0).poisson(np.tile(means, (32, 32))).astype("u2")
    tifffile.imwrite(place("in/a.tif"), counts)
    denoise("auto in -o out")
    result = tifffile.imread("out/a.tif")
    assert result.sum() == counts.sum()
    assert result.std() < 0.9 * counts.std()


def test_marks_are_found_behind_a_rescale_and_stay_out_of_the_metrics(denoise):
    path = edited_slice("in/a.dcm", modality="CT", RescaleSlope=1, RescaleIntercept=-1024)
    dataset = pydicom.dcmread(path)
    pixels = dataset.pixel_array.copy()
    pixels[3, 4] = 4095
    dataset.PixelData = pixels.tobytes()
    dataset.save_as(path)
    denoise("ct-mixture in -o out --preset paper")
    result = pydicom.dcmread("out/a.dcm").pixel_array
    assert result[3, 4] == 4095
    assert abs(np.delete(result[2:5, 3:6], 4) - 80.0).max() < 15
    assert float(table()["in/a.dcm"]["data_range"]) < 255
