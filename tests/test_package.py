import doctest
import subprocess
import sys

import pytest

import denoise_cli

FUNCTIONS = [name for name in denoise_cli.__all__ if not name.startswith("_")]

IMPORT_EVERYTHING = """
import importlib, logging, os, pkgutil, tracemalloc, warnings
import click, imagecodecs, nibabel, numba, numpy, PIL.Image, pydicom, scipy.ndimage, scipy.signal, tifffile
import distributed, jinja2, pywt, skimage.restoration, tqdm
import denoise_cli

def state():
    loggers = logging.root.manager.loggerDict.items()
    levels = {name: (log.level, log.disabled) for name, log in loggers if getattr(log, "level", 0)}
    return list(warnings.filters), levels, logging.root.manager.disable, dict(os.environ)

before = state()
tracemalloc.start()
for module in pkgutil.walk_packages(denoise_cli.__path__, "denoise_cli."):
    if not module.name.endswith("__main__"):
        tracemalloc.reset_peak()
        importlib.import_module(module.name)
        now, peak = tracemalloc.get_traced_memory()
        assert peak - now < 16 << 20, module.name
assert state() == before
"""


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_is_documented_with_an_example_that_runs(name):
    function = getattr(denoise_cli, name)
    for section in ("Parameters", "Returns", "References", "Examples"):
        assert f"{section}\n" in function.__doc__
    code = function.__code__
    for argument in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]:
        assert f"{argument} : " in function.__doc__ or f"{argument}, " in function.__doc__
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_importing_the_package_changes_no_global_state(samples):
    subprocess.run([sys.executable, "-c", IMPORT_EVERYTHING], cwd=samples.parent, check=True)
