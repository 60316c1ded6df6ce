import shutil

import numpy as np
import pytest

from denoise_cli import formats
from tests.formats.helpers import dicom, joined, noise

SAGITTAL = [0, 1, 0, 0, 0, -1]


@pytest.fixture
def slices(tmp_path):
    """Make a file at each depth, under names that fall as the files are made."""
    count = 0

    def make(depths, shear=0, shape=(4, 6), **attributes):
        nonlocal count
        headers = []
        for depth in depths:
            count += 1
            usual = {"ImagePositionPatient": [1, shear * depth, depth], "InstanceNumber": count}
            path = dicom(tmp_path / f"{999 - count}", noise(shape, seed=count), **usual | attributes)
            headers.append(formats.probe(path))
        return headers

    return make


def depths(headers):
    return sorted([h.geometry.origin[2] for h in volume.slices] for volume in formats.group_volumes(headers))


def test_slices_are_ordered_along_their_normal(slices):
    (volume,) = formats.group_volumes(slices([4, -2, 2, 0]))
    assert [header.geometry.origin[2] for header in volume.slices] == [-2, 0, 2, 4]
    assert (volume.spacing, volume.notes) == ((2, 0.5, 0.75), ())


@pytest.mark.parametrize(
    "difference",
    [{"SeriesInstanceUID": "1.9"}, {"EchoTime": 30}, {"TemporalPositionIdentifier": 2}, {"shape": (6, 6)}],
)
def test_what_differs_makes_another_volume(slices, difference):
    assert depths(slices([0, 1]) + slices([2, 3], **difference)) == [[0, 1], [2, 3]]


def test_a_scout_stands_alone_and_stays_out_of_a_nifti(slices, tmp_path):
    headers = slices([9], ImageOrientationPatient=SAGITTAL) + slices([0, 1, 2])
    assert depths(headers) == [[0, 1, 2], [9]]
    assert [bool(volume.notes) for volume in formats.group_volumes(headers)] == [True, False]
    assert joined(headers, tmp_path / "out.nii").shape == (6, 4, 3)


@pytest.mark.parametrize(
    "runs", [[[0, 1, 2], [4, 5, 6]], [[0], [5, 6, 7]], [[0, 1, 2], [9]], [[0, 1, 2, 3], [8, 13, 18]]]
)
def test_a_gap_splits_the_series_and_is_noted(slices, runs):
    headers = slices([depth for run in runs for depth in run])
    assert depths(headers) == runs
    assert all("gap" in volume.notes[0] for volume in formats.group_volumes(headers))
    with pytest.raises(formats.FormatError, match="gap"):
        formats.join_series(headers)


def test_a_duplicate_shares_its_slice(slices, tmp_path):
    headers = slices([0, 1, 2])
    copy = formats.probe(shutil.copy(headers[1].path, tmp_path / "copy"))
    (volume,) = formats.group_volumes([copy, *headers])
    assert (volume.slices, volume.copies) == (tuple(headers), ((copy, 1),))


def test_repeats_of_a_position_are_separate_volumes_even_with_one_uid(slices, tmp_path):
    first, second = slices([0, 1, 2]), slices([0, 1, 2])
    assert {volume.slices for volume in formats.group_volumes(second + first)} == {
        tuple(first),
        tuple(second),
    }
    image = joined(second + first, tmp_path / "out.nii.gz")
    assert image.shape == (6, 4, 3, 2) and image.get_data_dtype() == np.uint16
    np.testing.assert_array_equal(image.dataobj[..., 1, 1].T, formats.read(second[1].path).pixels)


def test_a_pass_that_lacks_a_slice_does_not_borrow_from_the_next(slices):
    first, second = slices([1, 2, 3], AcquisitionNumber=1), slices([0, 1, 2, 3], AcquisitionNumber=2)
    assert {volume.slices for volume in formats.group_volumes(first + second)} == {
        tuple(first),
        tuple(second),
    }


def test_gantry_tilt_is_noted_and_becomes_a_shear(slices, tmp_path):
    headers = slices([0, 2, 4], shear=0.5)
    (volume,) = formats.group_volumes(headers)
    assert volume.spacing[0] == 2 and "tilt of 26.6" in volume.notes[0]
    expected = [[-0.75, 0, 0, -1], [0, -0.5, -1, 0], [0, 0, 2, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(joined(headers, tmp_path / "out.nii").affine, expected)


@pytest.mark.parametrize(("slopes", "dtype"), [((2, 2, 2), np.uint16), ((1, 0.25, 3), np.float32)])
def test_one_nifti_has_the_real_values_of_every_slice(slices, tmp_path, slopes, dtype):
    headers = [slices([at], RescaleSlope=slope, RescaleIntercept=0)[0] for at, slope in enumerate(slopes)]
    image = joined(headers, tmp_path / "out.nii")
    volume = formats.stack_volume([formats.read(header.path) for header in headers], None)
    pixels, valid = volume.pixels, volume.valid
    assert image.get_data_dtype() == dtype and valid is None
    np.testing.assert_array_equal(image.get_fdata().T, pixels)


def test_two_series_do_not_join(slices):
    with pytest.raises(formats.FormatError, match="one DICOM series"):
        formats.join_series(slices([0, 1]) + slices([2, 3], SeriesInstanceUID="1.9"))


@pytest.mark.parametrize(
    "evidence",
    [
        {"AcquisitionTime": ["095958", "095959.5", "1000"]},
        {
            "AcquisitionTime": ["235950", "000000", "000010"],
            "AcquisitionDate": ["20191231", "20200101", "20200101"],
        },
        {"AcquisitionTime": ["235950", "000000", "000010"], "SeriesTime": ["2359"] * 3},
        {"AcquisitionDateTime": ["20191231235950+0100", "20200101000000+0100", "20200101000010+0100"]},
        {"FrameReferenceTime": [5, 15, 100]},
        {"ImageIndex": [1, 3, 5]},
        {
            "TriggerTime": [0, 40, 80],
            "CardiacNumberOfImages": [3] * 3,
            "AcquisitionTime": ["1202", "1201", "1200"],
        },
        {"TemporalPositionIdentifier": [1, 2, 3]},
        {"AcquisitionNumber": [1, 2, 3]},
    ],
)
def test_time_orders_volumes_against_their_instance_numbers(slices, tmp_path, evidence):
    last_first = [
        slices([0, 1], **{name: values[at] for name, values in evidence.items()}) for at in (2, 1, 0)
    ]
    volumes = formats.join_series([header for volume in last_first for header in volume])[1]
    assert [list(volume.slices) for volume in volumes] == last_first[::-1]


@pytest.mark.parametrize(
    ("times", "step"), [(["120000", "120030", "120100"], 30), (["1200", "1201", "1205"], None)]
)
def test_evenly_spaced_volumes_have_a_time_step(slices, times, step):
    headers = [header for time in times for header in slices([0, 1], AcquisitionTime=time)]
    assert formats.join_series(headers)[0].time_step == step


@pytest.mark.parametrize("modality", ["CT", "MR"])
@pytest.mark.parametrize(
    ("keyword", "values"),
    [
        ("AcquisitionNumber", [1, 2]),
        ("AcquisitionTime", ["120000", "120040"]),
        ("ContrastBolusAgent", ["", "iodine"]),
    ],
)
def test_overlapping_phases_are_not_interleaved(slices, modality, keyword, values):
    phases, headers = [[0, 4, 8, 12], [2, 6, 10, 14]], []
    for phase, value in zip(phases, values, strict=True):
        headers += slices(phase, Modality=modality, SliceThickness=4, **{keyword: value})
    assert depths(headers) == phases
    with pytest.raises(formats.FormatError, match="acquisitions of different size or place"):
        formats.join_series(headers)


def test_phases_that_share_some_positions_do_not_borrow_from_each_other(slices):
    phases = [[0, 1, 2, 3], [2, 3, 4, 5], [4, 5, 6, 7]]
    each = [slices(phase, Modality="CT", AcquisitionNumber=number) for number, phase in enumerate(phases)]
    assert depths([header for phase in each for header in phase]) == phases


@pytest.mark.parametrize(
    ("modality", "parts"), [("MR", [[0, 2, 4], [1, 3, 5]]), ("CT", [[0, 1, 2], [3, 4, 5]])]
)
def test_a_volume_may_be_acquired_in_parts(slices, modality, parts):
    each = [slices(part, Modality=modality, SliceThickness=1, AcquisitionNumber=part[0]) for part in parts]
    assert depths(each[0] + each[1]) == [[0, 1, 2, 3, 4, 5]]
