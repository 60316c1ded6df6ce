"""Image formats that are recognised, so that they can be named, but are not read."""

import re
from typing import NamedTuple


class _Kind(NamedTuple):
    title: str
    suffixes: str
    signature: bytes | None = None  # A regular expression for the file's start.


_IMAGES = (
    _Kind("a MetaImage file", ".mha .mhd", rb"ObjectType *= *Image"),
    _Kind("a MINC file", ".mnc .mnc.gz"),
    _Kind("an AFNI dataset", ".head .brik .brik.gz"),
    _Kind("a Philips PAR/REC file", ".par .rec .xmlrec"),
    _Kind("an MRtrix image", ".mif .mih .mif.gz", rb"mrtrix image"),
    _Kind("an ECAT file", ".ecat", rb"MATRIX\d\d"),
    _Kind("an Interfile header", ".h33 .hv", rb"(?i)!INTERFILE"),
    _Kind("an ENVI header", "", rb"ENVI\s"),
    _Kind("a GIPL file", ".gipl .gipl.gz"),
    _Kind("a VTK file", ".vtk .vti"),
    _Kind("a Zeiss CZI file", ".czi", rb"ZISRAWFILE"),
    _Kind("a Nikon ND2 file", ".nd2"),
    _Kind("a Leica LIF file", ".lif"),
    _Kind("an Olympus microscope file", ".oib .oif .oir"),
    _Kind("an Imaris file", ".ims"),
    _Kind("an MRC file", ".mrc .mrcs", rb".{208}MAP "),
    _Kind("a DigitalMicrograph file", ".dm3 .dm4"),
    _Kind("a FITS file", ".fits .fts .fits.gz", rb"SIMPLE  ="),
    _Kind("an HDF5 file", ".h5 .hdf5", rb"\x89HDF"),
    _Kind("a NumPy array", ".npy .npz", rb"\x93NUMPY"),
    _Kind("an OpenEXR picture", ".exr", rb"v/1\x01"),
    _Kind("a Radiance picture", "", rb"#\?(RADIANCE|RGBE)"),
    _Kind("a HEIF picture", ".heic .heif", rb"....ftyp(hei[cxms]|mif1)"),
    _Kind("a JPEG XL picture", ".jxl", rb"\0\0\0\x0cJXL "),
    _Kind("a JPEG-LS picture", ".jls"),
    _Kind("a PAM picture", ".pam", rb"P7\s"),
    _Kind("a 16-bit SGI picture", "", rb"\x01\xda[\0\1]\x02"),
    _Kind("a Photoshop file", ".psd .psb", rb"8BPS"),
    _Kind("a camera's raw file", ".cr3 .crw .raf .orf .rw2 .x3f"),
    _Kind("a FLIR recording", ".fff .csq", rb"FFF\0"),
    _Kind("a WebM, MPEG or WMV video", ".webm .mpg .mpeg .wmv"),
    _Kind("an image in a compressed file", ".nii.bz2 .nii.xz .nii.zst .dcm.gz .dcm.bz2 .nrrd.gz .tif.gz"),
)
_ARCHIVES = (
    _Kind("a ZIP archive", ".zip"),
    _Kind("a tar archive", ".tar .tgz .tar.gz .tar.bz2 .tar.xz", rb".{257}ustar"),
    _Kind("a 7-Zip archive", ".7z"),
    _Kind("a RAR archive", ".rar"),
)


def unread_image(name: str, start: bytes = b"") -> str | None:
    """What a file is, by its name or else its first bytes, if it is an image that is not read."""
    return _find(_IMAGES, name, start)


def archive(name: str, start: bytes = b"") -> str | None:
    return _find(_ARCHIVES, name, start)


def _find(kinds: tuple[_Kind, ...], name: str, start: bytes) -> str | None:
    by_name = (kind for kind in kinds if name.lower().endswith(tuple(kind.suffixes.split())))
    by_content = (kind for kind in kinds if start and re.match(kind.signature or b"(?!)", start, re.DOTALL))
    found = next(by_name, None) or next(by_content, None)
    return found.title if found else None
