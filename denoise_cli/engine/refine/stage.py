"""The last step of each 2-D method."""

from denoise_cli.engine.data.image import Image, MaskedImage
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.settings import Settings


def finish(masked: MaskedImage, standard: Image, noise: NoiseModel, settings: Settings) -> Image:
    """The `standard` result as it is, or refined for `best`, whose code is loaded only then."""
    if settings.preset != "best":
        return standard
    from denoise_cli.engine.refine.by_noise_kind import refined

    return refined(masked, standard, noise, settings)
