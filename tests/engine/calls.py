"""Call the pipeline on a plain array, with the axes that the public functions would give it."""

import numpy as np

from denoise_cli.engine import choice, pipeline
from denoise_cli.engine.catalog import METHODS, PLANE, VOLUME
from denoise_cli.engine.image import Image


def denoise(array, settings, *, noise_map=False, judge=False, **facts):
    is_series = METHODS[settings.method].dimensions == 4 and np.ndim(array) > 3
    image = Image.of(array, VOLUME if is_series else PLANE, **facts)
    return pipeline.denoise(image, settings, noise_map=noise_map, judge=judge)


def chosen(array, *, volume=False, **facts):
    return choice.choose([Image.of(array, **facts)], tomographic=volume).method
