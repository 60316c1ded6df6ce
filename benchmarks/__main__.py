"""Print the chosen sections as Markdown. Run it on a machine that is doing nothing else."""

import argparse
import io
import os
import platform
import sys
import tempfile
from contextlib import redirect_stdout
from importlib import import_module, metadata
from pathlib import Path
from time import perf_counter

from benchmarks.inputs import NEEDED, Inputs, write_stand_ins
from benchmarks.manual import paste
from denoise_cli.engine.runtime.cpu_count import available_cores

# Each section is the function of its name in the module given.
SECTIONS = {
    "speed": ("speed", "each method and the metrics beside a peer"),
    "ants": ("speed", "nlm3d beside ANTs"),
    "best": ("speed", "the best preset beside BM3D and BM4D"),
    "against": ("commits", "this checkout beside another commit"),
    "command": ("commands", "the whole command beside a plain script"),
    "series": ("series", "mp-pca beside dwidenoise"),
    "frames": ("sequences", "sequences beside OpenCV's and BM4D's, and frame by frame"),
    "startup": ("commands", "first runs, which compile, and later ones"),
    "reruns": ("reruns", "1,000 and 10,000 small files, and a rerun with nothing to do"),
    "report": ("report", "the report of 10,000 inputs: its size, and the time to open it"),
    "scaling": ("scaling", "time and memory at ten times the pixels, and on two cores"),
    "large": ("large", "peak memory at ten times the size, and one OME-Zarr on one worker and on two"),
    "real": ("real_noise", "gains on real sensors' noise, beside blind and tuned BM3D"),
    "sigmas": ("real_noise", "the measured noise beside the truth, on real sensors"),
    "devices": ("devices", "gains on sequences, whole-head MR, PET and cone-beam CT"),
    "profile": ("profiles", "a noise profile beside the blind estimate, on texture"),
    "phase": ("mr_runs", "diffusion data with its phase beside the magnitude alone"),
    "echoes": ("mr_runs", "the echoes of a run together beside each alone"),
    "fit": ("fit", "constants fitted on some sources of images, and checked on another"),
    "estimates": ("estimates", "the measured noise beside the truth, in 2-D"),
    "floor": ("floor", "each method beside the machine's limits"),
    "quality": ("quality", "PSNR beside peers that are blind, and told the noise"),
    "set12": ("quality", "PSNR on Set12 beside published figures"),
    "ideas": ("refinement", "what each idea in the best preset gains and costs"),
    "contrast": ("findings", "the contrast kept of small findings"),
    "specks": ("findings", "false specks in pure noise"),
    "task": ("findings", "detectability, noise power spectrum and edge sharpness in CT"),
    "blind": ("no_reference", "noise_left and detail_lost beside their true values"),
    "slices": ("ct_series", "CT across slices beside slice by slice"),
    "papers": ("papers", "each paper's comparison, redone"),
}
PACKAGES = "numpy numba scikit-image dtcwt dipy antspyx opencv-python-headless bm3d bm4d"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    installed = {package.name: package.version for package in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES.split() if name in installed)
    processor = models[0] if models else platform.machine()
    return f"{processor}, {available_cores()} cores; Python {platform.python_version()}, {versions}."


def parse() -> argparse.Namespace:
    listing = "\n".join(f"  {name:9}{summary}" for name, (_, summary) in SECTIONS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"sections (default: all):\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--data", type=Path, help="a folder of public images (default: use sample_data)")
    parser.add_argument("--write", action="store_true", help="also renew the tables that the manual holds")
    parser.add_argument("--against", default="HEAD", metavar="COMMIT", help="for the section of that name")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--full", action="store_true", help="give the slow peers whole inputs, not parts")
    size.add_argument("--smoke", action="store_true", help="tiny inputs: shows only that the code runs")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"no section is called {unknown[0]}; choose from {', '.join(SECTIONS)}")
    if arguments.data and (absent := [name for name in NEEDED if not (arguments.data / name).exists()]):
        parser.error(f"{arguments.data} has no {absent[0]}; docs/benchmarks.md lists what it must hold")
    if arguments.write and (arguments.smoke or not arguments.data):
        parser.error(
            "the manual holds figures for the public images; give --write with --data and no --smoke"
        )
    return arguments


def main() -> None:
    arguments = parse()
    os.environ.setdefault("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", str(available_cores()))
    print(machine())
    if arguments.write:
        paste("machine", machine())
    with tempfile.TemporaryDirectory() as scratch:
        inputs = Inputs(
            arguments.data or Path(scratch),
            arguments.smoke,
            arguments.full,
            bool(arguments.data),
            arguments.against,
        )
        if not inputs.real:
            write_stand_ins(inputs.folder)
            print("The inputs are the simulated samples; the targets were set for the images of --data.")
        if inputs.smoke:
            print("This is a smoke run: its figures mean nothing.")
        for name in arguments.sections or SECTIONS:
            module, summary = SECTIONS[name]
            print(f"\n## {name}: {summary}", flush=True)
            start = perf_counter()
            with redirect_stdout(io.StringIO()) as tables:
                getattr(import_module(f"benchmarks.{module}"), name)(inputs)
            print(tables.getvalue(), end="", flush=True)
            if arguments.write:
                paste(name, tables.getvalue())
            print(f"({name} took {perf_counter() - start:.0f} s)", file=sys.stderr)


if __name__ == "__main__":
    main()
