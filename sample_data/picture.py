"""Draw docs/before-after.png from the noisy samples, with the default preset and nothing told."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from denoise_cli import formats
from denoise_cli.engine.apply import denoise
from denoise_cli.engine.settings import Settings

HERE = Path(__file__).parent
SIDE, GAP = 300, 4
# Title, method, sample, the square shown as (top, left, side), and the values shown black and white.
PANELS = (
    ("CT", "ct-mixture", "ct/abdomen-2.dcm", (70, 30, 150), (-160, 240)),
    ("MR", "nlm3d", "mri/head.nii.gz", (10, 2, 75), (0, 950)),
    ("Thermal", "ir-hybrid", "thermal/street.png", (60, 80, 150), None),
    ("Ultrasound", "pixon-diffusion", "ultrasound/cysts-b-mode.png", (80, 85, 150), (0, 255)),
)


def main() -> None:
    sheet = Image.new("L", (len(PANELS) * (SIDE + GAP) - GAP, 2 * SIDE + GAP), 255)
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for column, (title, method, name, (top, left, side), window) in enumerate(PANELS):
        scan = formats.read(HERE / "noisy" / name)
        result = denoise(
            scan.pixels, Settings(method), mask=scan.valid, spacing=scan.spacing, modality=scan.modality
        )
        planes = [
            pixels[len(pixels) // 2, ::-1] if scan.spatial_ndim == 3 else pixels
            for pixels in (scan.pixels, result.pixels)
        ]
        planes = [plane[top : top + side, left : left + side] for plane in planes]
        window = window or np.percentile(planes[1], (1, 97))
        for row, (plane, label) in enumerate(
            zip(planes, (f"{title}, simulated", f"denoise {method}"), strict=True)
        ):
            levels = np.interp(plane, window, (0, 255)).round().astype(np.uint8)
            x, y = column * (SIDE + GAP), row * (SIDE + GAP)
            sheet.paste(Image.fromarray(levels).resize((SIDE, SIDE), Image.Resampling.NEAREST), (x, y))
            draw.rectangle((x, y, x + draw.textlength(label, font) + 12, y + 24), fill=0)
            draw.text((x + 6, y + 3), label, fill=255, font=font)
    sheet.save(HERE.parent / "docs" / "before-after.png", optimize=True)


if __name__ == "__main__":
    main()
