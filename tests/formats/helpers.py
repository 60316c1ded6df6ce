from contextlib import ExitStack

import numpy as np

from denoise_cli import formats

MADE_BY = formats.Provenance("laplace-map", {"preset": "standard"})


def unchanged(pixels):
    return pixels


def write(target, results, provenance=MADE_BY):
    """Write (scan, pixels) pairs, and return the pixels as written and the writer's notes."""
    target.path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        streams = {path: stack.enter_context(path.open("wb")) for path in target.files}
        writer = formats.Writer(target, provenance, streams)
        written = [writer.add(scan, pixels) for scan, pixels in results]
        writer.finish()
    return written[0] if len(written) == 1 else np.stack(written), writer.notes


def rewrite(source, output, change=unchanged, *, named=True, provenance=MADE_BY, **encoding):
    """Take a file through read, `change` and write, and return the pixels as written."""
    target = formats.plan_output(formats.probe(source), output, formats.Encoding(**encoding), named=named)
    return write(target, ((scan, change(scan.pixels)) for scan in formats.read_parts(source)), provenance)[0]
