"""What is kept of small findings, what is made up from pure noise, and how well faint discs are detected."""

import io
from collections.abc import Callable, Iterator
from functools import partial

import imageio.v3 as iio
import numpy as np
from scipy import ndimage
from skimage.transform import iradon

import denoise_cli
from benchmarks.inputs import Inputs
from benchmarks.timing import header, row
from denoise_cli.engine.arrays import Array
from denoise_cli.engine.image import Image
from denoise_cli.engine.methods.registry import load_method
from denoise_cli.engine.noise.simulate import Recipe, add_noise
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.channels import Channels
from denoise_cli.engine.stages.findings.restore import restore_findings

Random = np.random.Generator
CONTRASTS = (3, 4, 6, 8, 12)
# Each shape's deviation across and its length, in pixels.
SHAPES = {"Point, 0.5": (0.5, 0), "Point, 1": (1, 0), "Point, 2": (2, 0), "Line, 0.6 by 8": (0.6, 8)}
# Each disc's diameter in pixels and its contrast in deviations, which give a detectability near 2.
DISCS = ((4, 1.0), (8, 0.5), (16, 0.2))
EDGE_CONTRASTS = (2, 20)
PITCH = 48
KERNEL_BLUR = 0.8  # The Gaussian most like the Hann window and interpolation that shape the noise.


def ct_noise(side: int, random: Random, streaks: bool = False) -> Array:
    """Filtered back-projection of noise, with a deviation of 1. `streaks` come from two dense bones."""
    angles, rays = np.linspace(0, np.pi, side // 2, endpoint=False), np.linspace(-1.5, 1.5, 3 * side // 2)
    attenuation = np.zeros((len(rays), len(angles)))
    for x, wide, high, density in ((0, 0.95, 0.5, 4), (-0.6, 0.12, 0.12, 6), (0.6, 0.12, 0.12, 6)) * streaks:
        reach = (wide * np.cos(angles)) ** 2 + (high * np.sin(angles)) ** 2
        chord = np.sqrt(np.maximum(reach - (rays[:, np.newaxis] - x * np.cos(angles)) ** 2, 0))
        attenuation += density * 2 * wide * high * chord / reach
    sinogram = (np.exp(attenuation / 2) * random.standard_normal(attenuation.shape)).astype(np.float32)
    image = iradon(sinogram, np.degrees(angles), side, "hann", circle=False)
    return np.divide(image, image.std(), dtype=np.float32)


def _segments(shape: tuple[int, ...], width: float, length: float, pitch: int, random: Random) -> Array:
    """Bright and dark, with a peak of 1, at any angle and any place between pixels."""
    image = np.zeros(shape, np.float32)
    around = np.moveaxis(np.indices((pitch,) * len(shape)) - pitch / 2, 0, -1)
    for cell in np.ndindex(*np.floor_divide(shape, pitch)):
        places, axis = around - random.uniform(-3, 3, len(shape)), random.standard_normal(len(shape))
        axis /= np.linalg.norm(axis)
        across = places - np.clip(places @ axis, -length / 2, length / 2)[..., np.newaxis] * axis
        one = np.exp(-0.5 * np.square(across / width).sum(axis=-1))
        image[tuple(slice(pitch * k, pitch * (k + 1)) for k in cell)] = (
            random.choice([-1, 1]) * one / one.max()
        )
    return image


def contrast(inputs: Inputs) -> None:
    random, side, depth = np.random.default_rng(0), *((64, 20) if inputs.smoke else (256, 60))
    cases = (
        ("laplace_map", "white", random.standard_normal((side, side), np.float32), 32),
        ("ct_mixture", "CT", ct_noise(side, random), 32),
        ("nlm3d", "white", random.standard_normal((depth,) * 3, np.float32), 20),
    )
    header("Method", "Noise", "Shape, in pixels", *(f"{level} sigma" for level in CONTRASTS))
    for identifier, name, noise, pitch in cases:
        methods = [
            partial(getattr(denoise_cli, identifier), preset=preset) for preset in ("standard", "best")
        ]
        plain = [method(noise) for method in methods]
        for title, size in list(SHAPES.items())[: 1 if inputs.smoke else None]:
            added, cells = _segments(noise.shape, *size, pitch, random), []
            for level in CONTRASTS:
                changes = (
                    method(noise + level * added) - flat for method, flat in zip(methods, plain, strict=True)
                )
                cells.append(
                    " / ".join(f"{100 * np.sum(c * added) / np.sum(level * added**2):.0f}" for c in changes)
                )
            row(f"`{identifier}`", name, title, *cells)


def _pure_noises(side: int, random: Random) -> Iterator[tuple[str, str, Callable[[], np.ndarray]]]:
    even = np.full((side, side), 100.0)
    ramp = even * np.linspace(0.1, 2, side)
    volume = np.broadcast_to(np.linspace(-60, 100, side // 8).clip(0), (side // 8,) * 3)

    def simulated(clean: np.ndarray, recipe: Recipe) -> Callable[[], np.ndarray]:
        return lambda: add_noise(clean, recipe, seed=int(random.integers(1 << 31)))

    def compressed() -> np.ndarray:
        noisy = (even + 5 * random.standard_normal(even.shape)).round().astype(np.uint8)
        return iio.imread(io.BytesIO(iio.imwrite("<bytes>", noisy, extension=".jpg", quality=75)))

    yield "White", "laplace-map", simulated(even, Recipe("white", 10))
    yield "White", "ir-hybrid", simulated(even, Recipe("white", 10))
    yield "Laplace", "laplace-map", lambda: even + random.laplace(0, 8, even.shape)
    yield "White, after JPEG at quality 75", "laplace-map", compressed
    yield "Correlated", "ct-mixture", simulated(even, Recipe("correlated", 10))
    yield "CT with streaks", "ct-mixture", lambda: 20 * ct_noise(side, random, streaks=True)
    yield "Poisson, 1 to 20 counts", "ct-mixture", simulated(ramp, Recipe("poisson", peak=20))
    yield "Speckle, 1 look", "pixon-diffusion", simulated(ramp, Recipe("speckle"))
    yield "Speckle intensity, 1 look", "pixon-diffusion", lambda: even * random.exponential(1, even.shape)
    yield "B-mode speckle", "pixon-diffusion", simulated(even, Recipe("log-speckle", 20))
    yield "Rician, from air to 10 sigma", "nlm3d", simulated(volume, Recipe("rician", 10))
    yield "Correlated", "nlm3d", simulated(0 * volume, Recipe("correlated", 10))


def specks(inputs: Inputs) -> None:
    side, repeats = (128, 1) if inputs.smoke else (512, 16)
    header("Noise", "Method", "Million pixels", "False specks", "In a million")
    for title, method, draw in _pure_noises(side, np.random.default_rng(0)):
        settings, count, pixels = Settings(method), 0, 0
        for _ in range(repeats):
            noisy = np.asarray(draw(), np.float32)
            chosen, pixels = load_method(method), pixels + noisy.size
            channels = Channels(Image.of(noisy), settings, chosen.expects, chosen.levels)
            channels.measure()
            (block,), (noise,) = channels.blocks, channels.assumed
            if noise is not None:
                own, assumed, restore = chosen.domain(block, noise, settings)
                before = restore(chosen.filter(own, assumed, settings).pixels).pixels
                change = restore_findings(block.pixels, before, noise, block.valid) - before
                variance = ndimage.uniform_filter((noisy - ndimage.uniform_filter(noisy, 21)) ** 2, 21)
                count += ndimage.label(ndimage.maximum_filter(change**2 > variance, 5))[1]
        row(title, f"`{method}`", f"{pixels / 1e6:.1f}", str(count), f"{1e6 * count / pixels:.1f}")


def _regions(images: list[Array]) -> np.ndarray:
    count = len(images[0]) // PITCH
    grid = np.array(images)[:, : count * PITCH, : count * PITCH].reshape(-1, count, PITCH, count, PITCH)
    return grid.swapaxes(2, 3).reshape(-1, PITCH, PITCH)


def _radii() -> np.ndarray:
    return np.hypot(*(np.indices((PITCH, PITCH)) - (PITCH - 1) / 2))


def _disc_grid(side: int, diameter: float) -> Array:
    disc = np.tile(np.clip(diameter / 2 + 0.5 - _radii(), 0, 1), (side // PITCH,) * 2)
    return ndimage.gaussian_filter(np.pad(disc, (0, side - len(disc))), KERNEL_BLUR).astype(np.float32)


def detectability(absent: np.ndarray, present: np.ndarray) -> float:
    """d' of a channelised Hotelling observer with ten dense difference-of-Gaussians channels.

    It is trained on half of the regions and tested on the others, both ways round.
    """
    frequency = np.hypot.outer(*[np.fft.fftfreq(PITCH)] * 2)
    widths = 0.005 * 1.4 ** np.arange(1, 11).reshape(-1, 1, 1)
    bands = np.exp(-0.5 * (frequency / (1.67 * widths)) ** 2) - np.exp(-0.5 * (frequency / widths) ** 2)
    shift = np.exp(-1j * np.pi * (PITCH - 1) * np.add.outer(*[np.fft.fftfreq(PITCH)] * 2))
    channels = np.fft.ifft2(bands * shift).real.reshape(len(bands), -1)
    outputs = np.array([regions.reshape(len(regions), -1) @ channels.T for regions in (absent, present)])
    found = []
    for train, test in ((outputs[:, ::2], outputs[:, 1::2]), (outputs[:, 1::2], outputs[:, ::2])):
        covariance = np.cov(train[0].T) + np.cov(train[1].T)
        scores = test @ np.linalg.lstsq(covariance, (train[1] - train[0]).mean(axis=0), rcond=1e-12)[0]
        found.append((scores[1].mean() - scores[0].mean()) / np.sqrt(scores.var(axis=1).mean()))
    return float(np.mean(found))


def _mean_frequency(regions: np.ndarray) -> float:
    """Of the radial noise power spectrum, in cycles per pixel."""
    power = np.mean(abs(np.fft.fft2(regions - regions.mean(axis=(1, 2), keepdims=True))) ** 2, axis=0)
    rings = np.rint(PITCH * np.hypot.outer(*[np.fft.fftfreq(PITCH)] * 2)).astype(int)
    radial = ndimage.mean(power, rings, np.arange(1, PITCH // 2))
    return float(radial @ np.arange(1, PITCH // 2) / radial.sum() / PITCH)


def _half_transfer(mean_disc: np.ndarray) -> float:
    """The frequency at which the transfer function of a disc's edge falls to a half."""
    step = 0.25
    bins = np.rint(_radii() / step).astype(int)
    filled = np.unique(bins)
    spread = np.interp(np.arange(4 / step, 20 / step), filled, ndimage.mean(mean_disc, bins, filled))
    transfer = abs(np.fft.rfft(np.diff(spread) * np.hanning(len(spread) - 1), 4096))
    return float(np.fft.rfftfreq(4096, step)[np.argmax(transfer < transfer[0] / 2)])


def task(inputs: Inputs) -> None:
    side, count = (4 * PITCH, 3) if inputs.smoke else (10 * PITCH, 12)
    random = np.random.default_rng(0)
    noises = [ct_noise(side, random) for _ in range(count)]
    edges = _disc_grid(side, 24)
    header(
        "Image",
        *(f"d', disc of {diameter} at {level} sigma" for diameter, level in DISCS),
        "Noise left",
        "NPS mean frequency",
        *(f"TTF 50%, edge of {level} sigma" for level in EDGE_CONTRASTS),
    )
    mixture = partial(denoise_cli.ct_mixture, modality="CT")
    methods = {
        "Noisy": np.asarray,
        "`standard`": mixture,
        "`standard`, `--strength 0.9`": partial(mixture, strength=0.9),
        "`standard`, `--strength 0.6`": partial(mixture, strength=0.6),
        "`best`": partial(mixture, preset="best"),
    }
    for title, method in methods.items():

        def regions(signal: Array | float, images: list[Array], method: Callable = method) -> np.ndarray:
            return _regions([method(noise + signal) for noise in images])

        absent = regions(0, noises)
        discs = [regions(level * _disc_grid(side, diameter), noises) for diameter, level in DISCS]
        row(
            title,
            *(f"{detectability(absent, present):.2f}" for present in discs),
            f"{absent.std():.2f}",
            f"{_mean_frequency(absent):.3f}",
            *(
                f"{_half_transfer(regions(level * edges, noises[:3]).mean(axis=0)):.3f}"
                for level in EDGE_CONTRASTS
            ),
        )
