"""This checkout beside another commit of it, in the same run: `--against COMMIT`."""

import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.commands import write_series
from benchmarks.inputs import Inputs
from benchmarks.timing import at_least, duration, header, race, row

ROOT = Path(__file__).parents[1]
# The function, its preset, and how many times as fast as 0.2.0 it is meant to be.
CALLS = [
    *((name, "standard", 1.6) for name in ("laplace_map", "ct_mixture", "ir_hybrid", "pixon_diffusion")),
    ("laplace_map", "best", 1.2),
    ("nlm3d", "standard", 1),
    ("mp_pca", "standard", 1),
]
# Run in each checkout, so it may use only the public functions.
TIMER = """
import json, statistics, sys, time
import numpy as np
import denoise_cli

name, preset, path, seconds = sys.argv[1:]
function, noisy, times = getattr(denoise_cli, name), np.load(path), []
np.save(path + ".result.npy", function(noisy, preset=preset))
while sum(times) < float(seconds) or not times:
    start = time.perf_counter()
    function(noisy, preset=preset)
    times.append(time.perf_counter() - start)
print(json.dumps(statistics.median(times)))
"""


def against(inputs: Inputs) -> None:
    rounds = 1 if inputs.smoke else 3
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", inputs.against, "denoise_cli"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "other", filter="data")
        checkouts = ROOT, folder / "other"
        for checkout in checkouts:  # As pip would, or else PYTHONDONTWRITEBYTECODE could slow one of them.
            compileall.compile_dir(checkout / "denoise_cli", quiet=1)

        def run(checkout: Path, *words: str | Path) -> str:
            environment = {**os.environ, "PYTHONPATH": str(checkout)}
            return subprocess.check_output([sys.executable, *words], cwd=folder, env=environment, text=True)

        header("Work", "This checkout", f"`{inputs.against}`", "Times as fast", "Our PSNR", "Its PSNR")
        for function, preset, target in CALLS:
            pair, path, psnrs = inputs.for_method(function), folder / "noisy.npy", {}
            np.save(path, pair.noisy)
            times: dict[Path, list[float]] = {checkout: [] for checkout in checkouts}
            for checkout in checkouts * rounds:
                words = "-c", TIMER, function, preset, path, "0" if inputs.smoke else "1"
                times[checkout].append(json.loads(run(checkout, *words)))
                psnrs[checkout] = f"{pair.psnr(np.load(f'{path}.result.npy')):.2f}"
            ours, theirs = map(median, times.values())
            title = f"`{function}`, `{preset}`, {pair.size}"
            row(title, duration(ours), duration(theirs), at_least(theirs / ours, target), *psnrs.values())

        def command(checkout: Path, source: Path) -> None:
            shutil.rmtree(folder / "out", ignore_errors=True)
            run(checkout, "-m", "denoise_cli", "ct-mixture", source, "-o", folder / "out", "-q")

        slices = write_series(Inputs(inputs.folder, smoke=False), folder / "in", 2 if inputs.smoke else 200)
        for title, source, target in (
            ("one slice", slices[0], 1.25),
            (f"{len(slices)} slices", folder / "in", 1.5),
        ):
            rivals = [partial(command, checkout, source) for checkout in checkouts]
            race(*rivals, budget=0, rounds=1)
            ours, theirs = (
                each.seconds for each in race(*rivals, budget=0 if inputs.smoke else 10, rounds=rounds)
            )
            cells = duration(ours), duration(theirs), at_least(theirs / ours, target)
            row(f"`denoise ct-mixture`, {title}", *cells, "", "")
