"""How the pixels of a frame are laid out."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PixelDescription:
    """The Image Pixel attributes, under the names of pydicom's decoding options."""

    rows: int
    columns: int
    samples_per_pixel: int
    planar_configuration: int
    photometric_interpretation: str
    bits_allocated: int
    bits_stored: int
    pixel_representation: int

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return (self.rows, self.columns, self.samples_per_pixel)[: 2 + (self.samples_per_pixel > 1)]
