"""Draw the manual's pictures, in docs/pictures, from what each command does to its sample by default."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from denoise_cli import formats

HERE = Path(__file__).parent
PICTURES = HERE.parent / "docs" / "pictures"
SIDE, GAP = 300, 4
REMOVED_RANGE = 3  # In deviations of what was removed, each way from grey.


class Sample(NamedTuple):
    title: str
    method: str
    path: str
    square: tuple[int, int, int]  # The part shown: top, left and side.
    window: tuple[int, int] | None  # The values shown black and white; else the result's range.


# By the name of the guide's page.
SAMPLES = {
    "ct": Sample("CT", "ct-mixture", "ct/abdomen-2.dcm", (70, 30, 150), (-160, 240)),
    "structural-mr": Sample("MR", "nlm3d", "mri/head.nii.gz", (10, 2, 75), (0, 950)),
    "diffusion-fmri": Sample("Diffusion", "mp-pca", "diffusion/brain.nii.gz", (4, 0, 40), (0, 450)),
    "ultrasound": Sample(
        "Ultrasound", "pixon-diffusion", "ultrasound/cysts-b-mode.png", (80, 85, 150), (0, 255)
    ),
    "thermal": Sample("Thermal", "ir-hybrid", "thermal/street.png", (60, 80, 150), None),
    "microscopy-photos": Sample("Photograph", "laplace-map", "photo/still-life.png", (70, 60, 150), (0, 255)),
}
OVERVIEW = "ct", "structural-mr", "thermal", "ultrasound"


def shown(path: Path, square: tuple[int, int, int]) -> np.ndarray:
    """Of a volume, the middle slice with its front at the top; of a series, that of the last volume."""
    scan = formats.read(path)
    plane = scan.pixels
    if scan.spatial_ndim == 3:
        volume = plane.reshape(-1, *plane.shape[-3:])[-1]
        plane = volume[len(volume) // 2, ::-1]
    top, left, side = square
    return plane[top : top + side, left : left + side].astype(float)


def panel(values: np.ndarray, window: tuple[float, float], label: str) -> Image.Image:
    levels = np.interp(values, window, (0, 255)).round().astype(np.uint8)
    image = Image.fromarray(levels).resize((SIDE, SIDE), Image.Resampling.NEAREST)
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(16)
    draw.rectangle((0, 0, draw.textlength(label, font) + 12, 24), fill="black")
    draw.text((6, 3), label, fill="white", font=font)
    return image


def panels(sample: Sample) -> list[Image.Image]:
    """The input, the result, and what was removed."""
    source = HERE / "noisy" / sample.path
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "denoise_cli", sample.method, source.parent, "-o", folder, "-q"]
        subprocess.run(command, check=True)
        before, after = (shown(path, sample.square) for path in (source, Path(folder, source.name)))
    window = sample.window or tuple(np.percentile(after, (1, 97)))
    reach = REMOVED_RANGE * 1.4826 * np.median(abs(before - after))
    return [
        panel(before, window, f"{sample.title}, simulated"),
        panel(after, window, f"denoise {sample.method}"),
        panel(before - after, (-reach, reach), "Removed"),
    ]


def save(name: str, columns: list[list[Image.Image]]) -> None:
    size = (count * (SIDE + GAP) - GAP for count in (len(columns), len(columns[0])))
    sheet = Image.new(columns[0][0].mode, tuple(size), "white")
    for x, column in enumerate(columns):
        for y, image in enumerate(column):
            sheet.paste(image, (x * (SIDE + GAP), y * (SIDE + GAP)))
    sheet.save(PICTURES / f"{name}.png", optimize=True)


def main() -> None:
    drawn = {name: panels(sample) for name, sample in SAMPLES.items()}
    for name, images in drawn.items():
        save(name, [[image] for image in images])
    save("overview", [drawn[name][:2] for name in OVERVIEW])


if __name__ == "__main__":
    main()
