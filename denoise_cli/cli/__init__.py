"""The command line: options, config, messages and exit status."""

import gc
import io
import os
import sys
from collections.abc import Sequence

from denoise_cli.engine.runtime.blas import already_limited

# The libraries' own thread pools would multiply ours, and would make forking a worker unsafe.
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# New objects between searches for garbage. Imports make nearly so many, and no garbage.
_COLLECTION_THRESHOLD = 100_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `denoise` command and return its exit status."""
    before = {name: os.environ[name] for name in _THREAD_VARIABLES if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    is_whole_process = arguments is None and "numpy" not in sys.modules
    if is_whole_process:
        already_limited()
        gc.set_threshold(_COLLECTION_THRESHOLD)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # A legacy code page lacks letters of the help.
    try:
        from denoise_cli.cli.app import denoise
        from denoise_cli.cli.exit_status import exit_status

        return exit_status(denoise, list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        return 130
    finally:
        for name in _THREAD_VARIABLES:
            del os.environ[name]
        os.environ.update(before)
        if is_whole_process:  # It ends now, and a last search for garbage would only delay that.
            gc.freeze()
