"""Tell label maps, warps, vector fields and statistic maps from scans, by header and by customary names."""

import os
import re

from denoise_cli import formats
from denoise_cli.batch.model.job import InputFile
from denoise_cli.formats import Header, NotAnImage
from denoise_cli.formats.registry import FORMATS
from denoise_cli.formats.scan import LABELS, STATISTIC, VECTORS, WARP


def _ending(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?:^|[-_.+])(?:{words})$", re.IGNORECASE)


# The names that BIDS, FreeSurfer, FSL, ANTs, SPM and 3D Slicer give, and if it matters how many volumes.
_IN_VOLUMES = (
    (LABELS, _ending("dseg|probseg|(deface)?mask|seg|segmentation|labels?|aseg|wmparc|ribbon"), ()),
    (LABELS, _ending(r"aseg\.(auto|presurf|auto_noCCseg)"), ()),
    (WARP, _ending(r"xfm|\d*(inverse)?warp(coef|field)?"), (3,)),
    (VECTORS, _ending("v[123]|evecs?|colFA|tensor"), (3, 6, 9)),
    (STATISTIC, _ending(r"statmap|z?[tfz]stat\d+|spm[TF]_\d+"), ()),
)
_IN_PICTURES = _ending("dseg|probseg|mask")  # BIDS microscopy, as PNG, TIFF and OME-Zarr.


def check_content(source: InputFile, header: Header, *, writes: bool) -> str | None:
    """Raise `NotAnImage` if a folder's file is not a scan. For one that was named, return a warning instead.

    Labels in a volume are refused even then, since an average of two labels is a third.
    """
    by_name = None if header.content else _by_name(source, header)
    if not (content := header.content or by_name) or (source.named and not writes):
        return None
    finding = f"its {'name' if by_name else 'header'} says that it is {content}"
    if not source.named or (content == LABELS and FORMATS[header.format].affine):
        raise NotAnImage(
            f"{finding}, which is not denoised" + ("; rename it if it is a scan" * bool(by_name))
        )
    return f"{source.path}: {finding}; it is processed only because it was named"


def _by_name(source: InputFile, header: Header) -> str | None:
    stem = formats.split_suffix(os.path.basename(source.path))[0].removesuffix(".ome")
    if not FORMATS[header.format].affine:
        return LABELS if header.format in ("png", "tiff", "zarr") and _IN_PICTURES.search(stem) else None
    for content, pattern, volumes in _IN_VOLUMES:
        if pattern.search(stem) and (not volumes or header.parts in volumes):
            return content
    return None
