import shutil
from contextlib import ExitStack, contextmanager

import nibabel
import numpy as np
import pydicom

from denoise_cli import formats

MADE_BY = formats.Provenance("laplace-map", {"preset": "standard"})


def unchanged(pixels):
    return pixels


@contextmanager
def opened(target):
    """A stream for each of the target's files, or the empty folder of a store."""
    target.path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        is_store = target.format == "zarr"
        streams = {
            path: stack.enter_context(path.open("wb")) for path in target.files[: -1 if is_store else None]
        }
        if is_store:
            shutil.rmtree(target.path, ignore_errors=True)
            target.path.mkdir()
        yield streams | ({target.path: target.path} if is_store else {})


def files_of(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def write(target, results, provenance=MADE_BY):
    """Write (scan, pixels) pairs, and return the pixels as written and the writer's notes."""
    with opened(target) as streams:
        writer = formats.Writer(target, provenance, streams)
        written = [writer.add(scan, pixels) for scan, pixels in results]
        writer.finish()
    return written[0] if len(written) == 1 else np.stack(written), writer.notes


def rewrite(source, output, change=unchanged, *, named=True, provenance=MADE_BY, **encoding):
    """Take a file through read, `change` and write, and return the pixels as written."""
    target = formats.plan_output(formats.probe(source), output, formats.Encoding(**encoding), named=named)
    return write(target, ((scan, change(scan.pixels)) for scan in formats.read_parts(source)), provenance)[0]


def joined(headers, path):
    """Write the files of a series as one NIfTI, and load that."""
    header, volumes = formats.join_series(headers)
    scans = [formats.read(member.path) for volume in volumes for member in volume.slices]
    write(formats.plan_output(header, path, formats.Encoding(), named=True), [(s, s.pixels) for s in scans])
    return nibabel.load(path)


def notes_of_joining(headers, path):
    """Write the files of a series as one image, and return all that the run would say of it."""
    header, volumes = formats.join_series(headers)
    scans = [scan for volume in volumes for each in volume.slices for scan in formats.read_parts(each.path)]
    target = formats.plan_output(header, path, formats.Encoding(), named=True)
    notes = write(target, [(scan, scan.pixels) for scan in scans])[1]
    return "; ".join([*volumes[0].notes, *scans[0].notes, *notes])


def shifted(pixels):
    """A stand-in for denoising that changes nearly every pixel and stays within the image's range."""
    mixed = (pixels + np.roll(pixels, 1, axis=1)) / 2
    return np.where(np.isfinite(mixed), mixed, pixels)


def noise(shape, dtype=np.uint16, low=0, high=200, seed=0):
    return np.random.default_rng(seed).integers(low, high, shape).astype(dtype)


def item(**attributes):
    data = pydicom.Dataset()
    data.update(attributes)
    return data


def dataset(pixels, **attributes):
    """An axial MR image of (frames..., rows, columns) pixels. An attribute given as None is left out."""
    samples = attributes.get("SamplesPerPixel", 1)
    *frames, rows, columns = pixels.shape[: -1 if samples > 1 else None]
    usual = {
        "SOPClassUID": pydicom.uid.MRImageStorage,
        "SOPInstanceUID": "1.2.3.4.5",
        "SeriesInstanceUID": "1.2.3.4",
        "StudyInstanceUID": "1.2.3",
        "Modality": "MR",
        "ImageType": ["ORIGINAL", "PRIMARY", "M"],
        "SeriesNumber": 3,
        "ImagePositionPatient": [0, 0, 0],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [0.5, 0.75],
        "NumberOfFrames": int(np.prod(frames)) if frames else None,
        "Rows": rows,
        "Columns": columns,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "RGB" if samples > 1 else "MONOCHROME2",
        "PlanarConfiguration": 0 if samples > 1 else None,
        "BitsAllocated": 8 * pixels.itemsize,
        "BitsStored": 8 * pixels.itemsize,
        "HighBit": attributes.get("BitsStored") and attributes["BitsStored"] - 1,
        "PixelRepresentation": int(pixels.dtype.kind == "i"),
        "PixelData": pixels.tobytes(),
    }
    data = item(**{name: value for name, value in (usual | attributes).items() if value is not None})
    data.file_meta = pydicom.dataset.FileMetaDataset()
    data.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    return data


def save(data, path, syntax=None):
    if syntax:
        data.file_meta.TransferSyntaxUID = syntax
    path.parent.mkdir(parents=True, exist_ok=True)
    data.save_as(path, enforce_file_format=True)
    return path


def dicom(path, pixels, **attributes):
    return save(dataset(pixels, **attributes), path)


def enhanced(path, pixels, depths, **by_frame):
    """An enhanced MR file. Each further argument is a functional group, given as one item for each frame."""
    by_frame["PlanePositionSequence"] = [item(ImagePositionPatient=[0, 0, depth]) for depth in depths]
    frames = [item(**{name: [each[at]] for name, each in by_frame.items()}) for at in range(len(depths))]
    shared = item(MRImageFrameTypeSequence=[item(FrameType=["ORIGINAL", "PRIMARY", "M", "NONE"])])
    return dicom(
        path,
        pixels,
        SOPClassUID=pydicom.uid.EnhancedMRImageStorage,
        ImagePositionPatient=None,
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=frames,
    )
