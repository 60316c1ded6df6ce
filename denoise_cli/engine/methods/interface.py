"""What the pipeline needs of a method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.devices import GENERIC, Device
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.result import Filtered
from denoise_cli.engine.settings import Settings


class Domain(NamedTuple):
    """A block and its noise in the form that a method works on, and the way back for the result."""

    block: Block
    noise: NoiseModel
    restore: Callable[[Array], Filtered] = Filtered


@dataclass(frozen=True)
class Method:
    """`catalog.py` has the method's options, and the number of axes that it filters together.

    published: the method as its paper has it, with the paper's own estimate of the noise.
    filter: the method fitted to the measured noise, which is the core of `standard` and `best`.
    domain: prepares a block for `filter`, and for the refinement that follows it under `best`.
    expects: the device that the method was made for. It settles what the pixels alone cannot.
    levels: the depth of the wavelet transform, unless an option sets it.
    predicts_colour: whether `filter` takes a block's `predicted` coefficients into account.
    """

    published: Callable[[Block, Settings], Filtered]
    filter: Callable[[Block, NoiseModel, Settings], Filtered]
    domain: Callable[[Block, NoiseModel, Settings], Domain] = lambda block, noise, _: Domain(block, noise)
    expects: Device = GENERIC
    levels: int = 5
    predicts_colour: bool = False
