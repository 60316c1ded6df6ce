"""Write the noisy and clean samples: `python sample_data/make.py [FOLDER]`. The seed is fixed."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import phantoms
import pydicom
import tifffile
from numpy.typing import NDArray
from phantoms import Field
from PIL import Image
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid
from scipy import ndimage
from skimage.transform import iradon, radon

from denoise_cli.engine.noise.simulate import Recipe, add_noise

SEED = 20
CT_SIZE, CT_PIXEL, CT_THICKNESS = 320, 1.2, 3.0  # Pixels, then millimetres.
CT_PHOTONS = 2e5  # For each ray, before the body: a low dose.
CT_PADDING = -2000
WATER = 0.019  # Attenuation for each millimetre, at about 70 keV.
MR_SHAPE, MR_VOXEL = (80, 96, 80), 2.0
DWI_SHAPE, DWI_DIRECTIONS = (40, 48, 10), 20


def pairs() -> Iterator[tuple[str, NDArray[Any], NDArray[Any]]]:
    """Each sample's relative path, then its clean and its noisy stored values."""
    random = np.random.default_rng(SEED)
    circle = np.hypot(*(np.indices((CT_SIZE, CT_SIZE)) - (CT_SIZE - 1) / 2)) < CT_SIZE / 2 - 1
    for number in (1, 2, 3):
        hu = phantoms.abdomen(CT_SIZE, number - 2)
        stored = (_stored(values + 1024, np.int16) for values in (hu, hu + _ct_noise(hu, random)))
        clean, noisy = (np.where(circle, values, np.int16(CT_PADDING)) for values in stored)
        yield f"ct/abdomen-{number}.dcm", clean, noisy

    head = phantoms.head(MR_SHAPE, random)
    noisy = add_noise(head, Recipe("rician", sigma=50), seed=[SEED, 1])
    yield "mri/head.nii.gz", _stored(head, np.int16), _stored(noisy, np.int16)

    counts = 7600 + 40 * phantoms.street(256, 320)
    yield "thermal/street.png", _stored(counts, np.uint16), _stored(_sensor(counts, random), np.uint16)

    decibels, fan = phantoms.cysts(300, 384)
    grey = 255 * (1 + decibels / 70)
    noisy = add_noise(grey, Recipe("log-speckle", sigma=20), seed=[SEED, 2])
    yield "ultrasound/cysts-b-mode.png", _stored(grey * fan, np.uint8), _stored(noisy * fan, np.uint8)
    envelope = 255 * 10 ** (np.minimum(decibels + 16, -3) / 20) * fan
    noisy = add_noise(envelope, Recipe("speckle", looks=4), seed=[SEED, 3])
    yield "ultrasound/cysts-envelope.png", _stored(envelope, np.uint8), _stored(noisy, np.uint8)

    photo = phantoms.still_life(240, 320)
    noisy = add_noise(photo, Recipe("white", sigma=15), seed=[SEED, 4], channel_axis=-1)
    yield "photo/still-life.png", _stored(photo, np.uint8), _stored(noisy, np.uint8)

    b_values, directions = _gradients()
    brain = phantoms.diffusion(
        DWI_SHAPE, np.sqrt(b_values)[:, None] * directions, np.random.default_rng(SEED)
    )
    noisy = add_noise(brain, Recipe("rician", sigma=25), seed=[SEED, 5])
    yield "diffusion/brain.nii.gz", _stored(brain, np.int16), _stored(noisy, np.int16)

    yield "thermal/street-video.tif", *_thermal_video()
    yield "ultrasound/cysts-cine.tif", *_cine()


def _thermal_video() -> tuple[NDArray[Any], NDArray[Any]]:
    """The camera pans, and its sensor's offsets stay where they are."""
    random, counts = np.random.default_rng([SEED, 6]), 7600 + 40 * phantoms.street(160, 224)
    clean = np.stack(
        [ndimage.shift(counts, (-0.7 * t, -2.3 * t), mode="nearest")[16:144, :160] for t in range(16)]
    )
    pattern = random.normal(0, 20, clean.shape[1:]) + random.normal(0, 14, clean.shape[2])
    return _stored(clean, np.uint16), _stored(random.normal(clean + pattern, 12), np.uint16)


def _cine() -> tuple[NDArray[Any], NDArray[Any]]:
    """The probe sways, and the speckle changes from each frame to the next."""
    decibels, fan = phantoms.cysts(180, 232)
    grey = 255 * (1 + decibels / 70)
    clean = np.stack(
        [ndimage.shift(grey, (0, 4 * np.sin(t / 2)), order=1, mode="nearest") for t in range(12)]
    )
    noisy = add_noise(clean, Recipe("log-speckle", sigma=20), seed=[SEED, 7])
    return _stored(clean * fan, np.uint8), _stored(noisy * fan, np.uint8)


def _gradients() -> tuple[Field, Field]:
    """Two volumes at b = 0, then a spiral over a hemisphere at b = 1000."""
    steps = np.arange(DWI_DIRECTIONS)
    height, turn = (steps + 0.5) / DWI_DIRECTIONS, steps * np.pi * (3 - np.sqrt(5))
    across = np.sqrt(1 - height**2)
    directions = np.c_[across * np.cos(turn), across * np.sin(turn), height]
    return np.r_[0, 0, np.full(DWI_DIRECTIONS, 1000.0)], np.r_[np.zeros((2, 3)), directions]


def _stored(values: NDArray[Any], dtype: type[np.integer]) -> NDArray[Any]:
    return np.rint(values).clip(0, np.iinfo(dtype).max).astype(dtype)


def _ct_noise(hu: Field, random: np.random.Generator) -> Field:
    """Count photons along each ray, and reconstruct the error alone, so the clean slice has no aliasing."""
    angles = np.linspace(0, 180, 480, endpoint=False)
    absorption = radon(WATER * CT_PIXEL * np.round(1 + hu / 1000, 9), angles)
    measured = -np.log(random.poisson(CT_PHOTONS * np.exp(-absorption)).clip(1) / CT_PHOTONS)
    return iradon(measured - absorption, angles, filter_name="cosine") * 1000 / (WATER * CT_PIXEL)


def _sensor(counts: Field, random: np.random.Generator) -> Field:
    """An uncooled sensor: white noise, column and row offsets, and a few dead or hot pixels."""
    height, width = counts.shape
    noisy = random.normal(counts, 20) + random.normal(0, 14, width) + random.normal(0, 4, (height, 1))
    broken = random.random(counts.shape) < 0.001
    return np.where(broken, random.choice([counts.min() - 150, counts.max() + 150], counts.shape), noisy)


def _ct_dataset(pixels: NDArray[np.int16], tree: str, number: int) -> pydicom.Dataset:
    def uid(*words: object) -> str:
        return generate_uid(entropy_srcs=["denoise-cli sample", *map(str, words)])

    dataset = pydicom.Dataset()
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
    corner = round(-CT_PIXEL * (CT_SIZE - 1) / 2, 3)
    required_but_unknown = (
        "PatientBirthDate PatientSex ReferringPhysicianName AccessionNumber PositionReferenceIndicator "
        "Manufacturer KVP AcquisitionNumber"
    )
    dataset.update(dict.fromkeys(required_but_unknown.split()))
    dataset.update(
        {
            "SOPClassUID": CTImageStorage,
            "SOPInstanceUID": uid(tree, number, pixels.tobytes().hex()),
            "StudyInstanceUID": uid("study"),
            "SeriesInstanceUID": uid(tree),
            "FrameOfReferenceUID": uid("frame"),
            "PatientName": "PHANTOM^SIMULATED",
            "PatientID": "PHANTOM",
            "PatientPosition": "HFS",
            "QualityControlSubject": "YES",
            "StudyID": "1",
            "StudyDate": "20000101",
            "StudyTime": "000000",
            "Modality": "CT",
            "BodyPartExamined": "ABDOMEN",
            "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
            "SeriesDescription": f"Simulated abdomen, {tree}",
            "SeriesNumber": 1 if tree == "clean" else 2,
            "InstanceNumber": number,
            "ImagePositionPatient": [corner, corner, -CT_THICKNESS * number],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "PixelSpacing": [CT_PIXEL, CT_PIXEL],
            "SliceThickness": CT_THICKNESS,
            "RescaleIntercept": -1024,
            "RescaleSlope": 1,
            "WindowCenter": 40,
            "WindowWidth": 400,
        }
    )
    dataset.add_new("PixelPaddingValue", "SS", CT_PADDING)
    return dataset


def write(folder: Path, tree: str, name: str, pixels: NDArray[Any]) -> None:
    path = folder / tree / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".dcm":
        _ct_dataset(pixels, tree, int(path.stem.split("-")[1])).save_as(path, enforce_file_format=True)
    elif path.suffix == ".gz":
        affine = nibabel.affines.from_matvec(
            MR_VOXEL * np.eye(3), -MR_VOXEL * (np.array(pixels.shape[:3]) - 1) / 2
        )
        volume = nibabel.Nifti1Image(pixels, affine)
        volume.set_qform(affine, "scanner")
        volume.header.set_xyzt_units("mm")
        volume.to_filename(path)
        if pixels.ndim == 4:
            b_values, directions = _gradients()
            stem = str(path).removesuffix(".nii.gz")
            np.savetxt(f"{stem}.bval", [b_values], "%g")
            # FSL's convention negates x where the affine's determinant is positive.
            np.savetxt(f"{stem}.bvec", (directions * [-1, 1, 1] + 0).T, "%.5f")
    elif path.suffix == ".tif":
        metadata = {"axes": "TYX", "finterval": 0.04}
        tifffile.imwrite(path, pixels, imagej=True, metadata=metadata, compression="zlib")
    else:
        Image.fromarray(pixels).save(path, optimize=True)


if __name__ == "__main__":
    target = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for name, clean, noisy in pairs():
        write(target, "clean", name, clean)
        write(target, "noisy", name, noisy)
