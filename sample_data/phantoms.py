"""Noise-free scenes, drawn from shapes. Coordinates run from -1 to 1 across the picture."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Field = NDArray[np.float64]
Region = NDArray[np.bool_]

FINE = 3  # Flat scenes are drawn this many times finer than their pixels, for smooth borders.


def _grid(height: int, width: int) -> tuple[Field, Field]:
    y, x = (np.mgrid[: height * FINE, : width * FINE] + 0.5) / FINE
    return (2 * x - width) / width, (2 * y - height) / width


def _sampled(scene: Field, blur: float) -> Field:
    """What a scanner with a Gaussian spread of `blur` pixels sees."""
    return ndimage.gaussian_filter(scene, blur * FINE, axes=(0, 1))[FINE // 2 :: FINE, FINE // 2 :: FINE]


def _oval(x: Field, y: Field, at: tuple[float, float], radii: tuple[float, float], turn: float = 0) -> Region:
    point = (x - at[0] + 1j * (y - at[1])) * np.exp(-1j * np.radians(turn))
    return np.hypot(point.real / radii[0], point.imag / radii[1]) < 1


def abdomen(size: int, level: float) -> Field:
    """A contrast-enhanced slice in HU. Organs change a little with `level`, from -1 to 1."""
    x, y = _grid(size, size)
    x, y = x + 0.012 * np.sin(7 * y + 1) + 0.006 * np.sin(15 * x), y + 0.015 * np.sin(6 * x) + 0.04 * x * x
    hu = np.full(x.shape, -1000.0)

    def paint(value: float, at: tuple[float, float], radii: tuple[float, float], turn: float = 0) -> None:
        hu[_oval(x, y, at, radii, turn)] = value

    for value, radii in ((20, (0.9, 0.68)), (-105, (0.89, 0.67)), (50, (0.81, 0.59)), (-95, (0.75, 0.53))):
        paint(value, (0, 0), radii)  # Skin, fat, the muscle wall and the fat inside it.
    inside = _oval(x, y, (0, 0), (0.735, 0.515))
    liver = _oval(x, y, (-0.52, -0.02), (0.3, 0.45), 10) | _oval(x, y, (-0.25, -0.33), (0.42, 0.17), -12)
    hu[inside & liver] = 105
    hu[inside & _oval(x, y, (0.6, 0.17), (0.11, 0.27 - 0.02 * level), 28)] = 120  # Spleen.
    for at, length, turn in (
        ((-0.42, -0.13), 0.12, 35),
        ((-0.55, -0.2), 0.06, 100),
        ((-0.22, -0.33), 0.08, -10),
    ):
        paint(175, at, (length + 0.01 * level, 0.014), turn)  # Portal veins.
    paint(80, (-0.57, 0.08), (0.05 - 0.006 * level**2,) * 2)  # Two faint lesions.
    paint(70, (-0.38, -0.33), (0.025, 0.025))
    paint(85, (0.16, -0.1), (0.21, 0.045), 14)  # Pancreas.
    paint(70, (0.42, -0.25), (0.19, 0.13), 35)  # Stomach: wall, contents and a bubble.
    paint(15, (0.42, -0.25), (0.165, 0.105), 35)
    hu[_oval(x, y, (0.42, -0.25), (0.165, 0.105), 35) & (y < -0.32)] = -950
    paint(200, (0.06, 0.08), (0.06, 0.06))  # Aorta and vena cava.
    paint(140, (-0.11, 0.04), (0.065, 0.045), -20)
    for side in (-1, 1):
        at = (0.05 + 0.29 * side if side > 0 else -0.28, 0.29)
        paint(190, at, (0.095 + 0.005 * level, 0.13), -25 * side)  # Kidney: cortex, medulla, sinus.
        paint(120, at, (0.065, 0.095), -25 * side)
        paint(-60, (at[0] - 0.04 * side, 0.26), (0.06, 0.03), 30 * side)
        paint(55, (0.14 * side, 0.49), (0.13, 0.085))  # Back muscles.
        for angle in np.radians([-22, 6, 32, 55]) + 0.03 * level:
            rib = (0.78 * side * np.cos(angle), 0.56 * np.sin(angle))
            turn = 90 + side * 1.2 * np.degrees(angle)
            paint(750, rib, (0.05, 0.021), turn)
            paint(250, rib, (0.036, 0.01), turn)
    paint(650, (0, 0.4), (0.15, 0.025))  # Vertebra: processes, arch, body, marrow and canal.
    paint(650, (0, 0.48), (0.02, 0.1))
    paint(650, (0, 0.375), (0.07, 0.07))
    paint(650, (0, 0.25), (0.11, 0.095))
    paint(210, (0, 0.25), (0.097, 0.082))
    paint(25, (0, 0.38), (0.045, 0.04))
    return _sampled(hu, 0.6)


def head(shape: tuple[int, int, int], random: np.random.Generator) -> Field:
    """A T1-weighted head in air, with axes towards the right, the front and the top."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, 2 * size) for size in shape), indexing="ij", sparse=True)
    radius = np.sqrt((x / (0.86 - 0.06 * y)) ** 2 + (y / 0.88) ** 2 + (z / 0.86) ** 2)
    waves = ndimage.gaussian_filter(random.standard_normal(radius.shape), 6.5)
    sulcus = np.minimum(np.abs(waves) / waves.std() * 0.09, np.abs(x) * 0.8)
    # Roughly the distance to the brain's folded surface.
    depth = np.minimum(0.82 - radius, sulcus + 0.7 * np.maximum(0.6 - radius, 0))
    fluid, grey, white = 170, 520, 780
    volume = np.select(
        [radius > 1, radius > 0.93, radius > 0.855, depth < 0.008, depth < 0.045],
        [0, 900, 70, fluid, grey],
        white,
    )
    side = np.abs(x)
    volume[((side - 0.22) / 0.1) ** 2 + (y / 0.18) ** 2 + ((z + 0.1) / 0.12) ** 2 < 1] = 620  # Deep nuclei.
    ventricle = ((side - 0.08 - 0.7 * y * y) / 0.06) ** 2 + (y / 0.36) ** 2 + ((z - 0.08 + y * y) / 0.1) ** 2
    volume[ventricle < 1] = fluid
    volume[(x - 0.3) ** 2 + (y - 0.22) ** 2 + (z - 0.1) ** 2 < 0.045**2] = 480  # A small lesion.
    return ndimage.gaussian_filter(volume * (1 + 0.05 * y), 1.1)[::2, ::2, ::2]


def diffusion(shape: tuple[int, int, int], weighting: Field, random: np.random.Generator) -> Field:
    """A slab of brain with crossing bundles. `weighting` is each direction times the root of its b-value."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, 2 * size) for size in shape), indexing="ij")
    radius, arch = np.hypot(x / 0.85, y / 0.9), np.hypot(x, np.abs(y) - 0.75) + 1e-9
    fluid = (radius > 0.93) | (np.hypot((np.abs(x) - 0.14) / 0.08, y / 0.22) < 1)
    bundles = (
        (
            np.abs(arch - 0.4 - 0.05 * z) < 0.09,
            np.stack([0.75 - np.abs(y), x * np.sign(y), 0 * z], -1) / arch[..., None],
        ),
        (np.abs(np.abs(x) - 0.45) < 0.1, np.broadcast_to([0, 0.8, 0.6], (*x.shape, 3))),
    )
    b = np.sum(weighting**2, axis=1) / 1000  # In ms/µm², so that diffusivities are near 1.
    count = sum(inside.astype(int) for inside, _ in bundles)[..., None]
    white = sum(
        inside[..., None] * np.exp(-0.35 * b - 1.3 * (along @ weighting.T) ** 2 / 1000)
        for inside, along in bundles
    )
    signal = np.where(count, 450 * white / np.maximum(count, 1), 600 * np.exp(-0.8 * b))
    signal = np.where(fluid[..., None], 1100 * np.exp(-3 * b), signal)
    grain = ndimage.gaussian_filter(random.standard_normal(x.shape), 2)
    signal *= ((radius < 1) * (1 + 0.06 * grain / grain.std()))[..., None]
    return ndimage.gaussian_filter(signal, (1, 1, 1, 0))[::2, ::2, ::2]


def street(height: int, width: int) -> Field:
    """A house, a pole, a car and a walker at night, in degrees Celsius."""
    x, y = _grid(height, width)

    def box(left: float, right: float, top: float, bottom: float) -> Region:
        return (x > left) & (x < right) & (y > top) & (y < bottom)

    def glow(at: tuple[float, float], reach: float) -> Field:
        return np.exp(-((x - at[0]) ** 2 + (y - at[1]) ** 2) / reach**2)

    heat = 2 + 3 * y
    heat[y > 0.1 + 0.05 * np.sin(4 * x) + 0.015 * np.sin(17 * x)] = 5.5
    heat = np.where(y > 0.32, 6.5 + 2.5 * y + 1.5 * glow((0.5, 0.6), 0.25), heat)
    heat = np.where(box(-0.85, 0.05, -0.25, 0.38), 9 - 1.5 * y + 2.5 * glow((-0.15, 0.25), 0.13), heat)
    heat[box(-0.25, -0.17, -0.62, -0.3)] = 14
    roof = (y < -0.25) & (y > -0.6 + 0.68 * np.abs(x + 0.4))
    heat = np.where(roof, 5.5 + 0.4 * np.sin(60 * x) + 3 * glow((-0.3, -0.4), 0.12), heat)
    for left, top in ((-0.76, -0.17), (-0.48, -0.17), (-0.2, -0.17), (-0.76, 0.1)):
        heat[box(left, left + 0.16, top, top + 0.17)] = 14
        for pane in (0.012, 0.086):
            heat[box(left + pane, left + pane + 0.062, top + 0.012, top + 0.158)] = 11.5
    heat[box(-0.48, -0.33, 0.1, 0.38)] = 12.5
    heat[box(0.24, 0.258, -0.5, 0.42)] = 8.5
    heat[_oval(x, y, (0.29, -0.5), (0.05, 0.016))] = 19
    car = _oval(x, y, (0.66, 0.47), (0.28, 0.075)) | _oval(x, y, (0.69, 0.41), (0.16, 0.095))
    heat = np.where(car, 9.5 + 8 * glow((0.45, 0.47), 0.1), heat)
    heat[_oval(x, y, (0.69, 0.4), (0.125, 0.065)) & (y < 0.405)] = 6
    for wheel in (0.52, 0.81):
        heat[_oval(x, y, (wheel, 0.54), (0.048, 0.048))] = 15
        heat[_oval(x, y, (wheel, 0.54), (0.024, 0.024))] = 11
    heat[_oval(x, y, (0.09, 0.45), (0.042, 0.1))] = 15
    for foot, turn in ((0.068, 12), (0.112, -12)):
        heat[_oval(x, y, (foot, 0.6), (0.018, 0.1), turn)] = 16.5
    heat[_oval(x, y, (0.09, 0.325), (0.024, 0.03))] = 21
    heat[_oval(x, y, (0.7, -0.4), (0.009, 0.009))] = 18  # A small hot target: a bird.
    return _sampled(heat, 0.6)


def cysts(height: int, width: int) -> tuple[Field, Region]:
    """The echo strength in decibels of a test block with cysts and wires, and a curved probe's fan."""
    x, y = _grid(height, width)
    reach, angle = np.hypot(x, y + 1.05), np.arctan2(x, y + 1.05)
    echo = -27 - 4 * reach + 7 * np.exp(-(((reach - 0.5) / 0.025) ** 2))
    echo += 4 * np.exp(-((x / 0.13) ** 4)) / (1 + np.exp(-(y + 0.05) * 30))  # Brighter behind the cyst.
    for at, radius, contrast in (
        ((0, -0.15), 0.14, -24),
        ((-0.3, -0.2), 0.075, -20),
        ((0.28, -0.22), 0.045, -20),
        ((-0.42, 0.25), 0.13, 10),
        ((0.42, 0.25), 0.13, -8),
    ):
        echo[_oval(x, y, at, (radius, radius))] += contrast
    for depth in (0.15, 0.3, 0.45, 0.6):
        echo[_oval(x, y, (0, depth), (0.024, 0.012))] = -6
    fan = (reach > 0.32) & (reach < 1.78) & (np.abs(angle) < 0.58)
    return _sampled(echo, 0.9), fan[FINE // 2 :: FINE, FINE // 2 :: FINE]


def still_life(height: int, width: int) -> Field:
    """Three glossy balls on a chequered table, as 8-bit RGB values."""
    x, y = _grid(height, width)
    distance = 1 / np.maximum(y + 0.75, 0.05)
    squares = (np.floor(2.6 * x * distance) + np.floor(4.5 * distance)) % 2
    table = np.where(squares[..., None] > 0, (205.0, 190, 160), (110.0, 85, 70))
    wall = np.multiply.outer(1 - 0.25 * np.hypot(x + 0.4, y + 0.4), (150, 175, 205))
    picture = np.where((y > -0.25)[..., None], table, wall)
    for at, radius, colour in (
        ((0.5, -0.2), 0.24, (70, 150, 90)),
        ((-0.35, -0.02), 0.37, (195, 70, 60)),
        ((0.27, 0.33), 0.21, (70, 100, 195)),
    ):
        shadow = np.hypot((x - at[0]) / radius - 0.35, ((y - at[1]) / radius - 0.9) / 0.32)
        picture *= (1 - 0.5 * np.exp(-(shadow**4)))[..., None]
        across, down = (x - at[0]) / radius, (y - at[1]) / radius
        out = np.sqrt(np.maximum(1 - across**2 - down**2, 0))
        light = np.maximum(-0.45 * across - 0.55 * down + 0.7 * out, 0)[..., None]
        ball = (0.35 + 0.65 * light) * colour
        picture = np.where((out > 0)[..., None], ball + (235 - ball) * light**60, picture)
    return _sampled(picture, 0.5)
