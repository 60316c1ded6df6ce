"""Record which kernels each command uses, by running it on the samples: `make kernel-list`."""

import gc
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from unittest.mock import patch

import imageio.v3 as iio
import numpy as np

from denoise_cli.batch.executors.entry import run_in_worker
from denoise_cli.cli import main
from denoise_cli.engine.catalog import PRESETS
from denoise_cli.engine.runtime import kernel_list

SAMPLES = Path(__file__).resolve().parents[1] / "sample_data"
# The first is the command's usual input, whose kernels a first run compiles early.
INPUTS = {
    "ct-mixture": ["ct/abdomen-1.dcm", "ct", "ct/abdomen-1.dcm --variant univariate"],
    "laplace-map": [
        "photo/still-life.png",
        "thermal/street.png",
        "ct/abdomen-1.dcm",
        "ultrasound/cysts-cine.tif",
    ],
    "ir-hybrid": ["thermal/street.png", "thermal/street-video.tif", "thermal/street-video.tif --preset best"],
    "nlm3d": ["mri/head.nii.gz"],
    "mp-pca": ["diffusion/brain.nii.gz"],
    "pixon-diffusion": [
        "ultrasound/cysts-b-mode.png",
        "ultrasound/cysts-envelope.png",
        "ultrasound/cysts-cine.tif",
    ],
}


class InThisProcess:
    def __init__(self, run, options, *_):
        self.options, self.done = options, []

    def has_room(self, job):
        return not self.done

    def submit(self, job):
        self.done.append((job, run_in_worker(self.options, job, 1)))

    def collect(self, timeout):
        done, self.done = self.done, []
        return done

    def close(self):
        pass


def runs(folder):
    """Each use, with a command line."""
    for command, inputs in INPUTS.items():
        for index, words in enumerate(inputs):
            name, *options = words.split()
            line = [command, SAMPLES / "noisy" / name, *options]
            for preset in PRESETS if index == 0 else ["standard"]:
                yield f"{command}:{'other' if index else preset}", [command, "--preset", preset, *line[1:]]
            if not options:
                pair = [SAMPLES / "noisy" / name, "--reference", SAMPLES / "clean" / name]
                yield f"evaluate:{'standard' if name.endswith('.dcm') else 'other'}", ["evaluate", *pair]
                yield f"{command}:other", [command, *pair, "--report", folder / "page.html"]
    frame, mask = SAMPLES / "noisy/thermal/street.png", folder / "mask.png"
    iio.imwrite(mask, 255 * np.tri(*iio.imread(frame).shape, dtype=np.uint8))
    for command in ("ct-mixture", "laplace-map", "ir-hybrid", "pixon-diffusion"):
        yield f"{command}:other", [command, frame, "--mask", mask]


def record(line, folder):
    """The name, length and arguments of each kernel that a command calls."""
    gc.set_threshold(200_000)
    output = (
        ["--csv", folder / "table.csv"] if line[0] == "evaluate" else ["-o", tempfile.mkdtemp(dir=folder)]
    )
    with patch("denoise_cli.batch.run._executor", InThisProcess):
        if main([*map(str, line + output), "-q", "--force"]):
            raise RuntimeError(f"failed: {line}")
    found = []
    for name, module in list(sys.modules.items()):
        for kernel in vars(module).values() if name.startswith("denoise_cli.") else ():
            if hasattr(kernel, "py_func") and hasattr(kernel._cache, "stored") and kernel.__module__ == name:
                title = f"{name.partition('.')[2]}.{kernel.__name__}"
                for signature in kernel.signatures:
                    found.append(
                        (-length(kernel.py_func), title, ", ".join(map(kernel_list.spelled, signature)))
                    )
                kernel._reset_overloads()  # The next command has to load it again.
    return found


def length(function):
    """Bytes of bytecode, with those of its helpers. The time to compile follows it."""
    called = (function.__globals__.get(name) for name in function.__code__.co_names)
    helpers = (helper.py_func for helper in called if hasattr(helper, "py_func"))
    return len(function.__code__.co_code) + sum(map(length, helpers))


if __name__ == "__main__":
    uses = defaultdict(set)
    with tempfile.TemporaryDirectory() as scratch:
        for use, line in runs(Path(scratch)):
            for kernel in record(line, Path(scratch)):
                uses[kernel].add(use)
    kernel_list.write(kernel_list.Listed(key[1], tuple(sorted(uses[key])), key[2]) for key in sorted(uses))
