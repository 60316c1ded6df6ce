import os
import subprocess
import sys

import pytest

from denoise_cli.engine import kernel_cache, lanes, local

PROGRAM = """
import logging, sys
from denoise_cli.engine.jit import kernel

@kernel
def scaled(x):
    return x * {factor}

logging.getLogger("denoise_cli.compiling").addHandler(logging.StreamHandler(sys.stdout))
logging.getLogger("denoise_cli.compiling").setLevel(logging.INFO)
print(scaled(7))
"""


@pytest.fixture
def run(tmp_path):
    def run(factor=2, **variables):
        script = tmp_path / "program.py"
        script.write_text(PROGRAM.format(factor=factor))
        environment = {
            "PYTHONPATH": str(kernel_cache._PACKAGE.parent),
            "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
            "TMPDIR": str(tmp_path),
            **variables,
        }
        return subprocess.check_output([sys.executable, script], env=environment, text=True).splitlines()

    return run


def test_a_kernel_is_reused_until_its_source_or_the_processor_changes_or_it_is_damaged(run, tmp_path):
    assert run() == ["compiling scaled", "14"]
    (stored,) = (tmp_path / "cache").rglob("*.kernel")
    assert run(NUMBA_CPU_NAME="generic") == ["compiling scaled", "14"]
    assert run(factor=3) == ["compiling scaled", "21"]
    assert run() == ["14"]
    stored.write_bytes(stored.read_bytes()[:-9])
    assert run() == ["compiling scaled", "14"]


def test_with_no_home_and_no_writable_folder_kernels_are_kept_among_temporary_files(run):
    nowhere = {"NUMBA_CACHE_DIR": f"{os.devnull}/cache"}
    assert run(**nowhere) == ["compiling scaled", "14"]
    assert run(**nowhere) == ["14"]


def test_a_temporary_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    private = tmp_path / f"denoise-cli-{os.getuid()}"
    assert private in list(kernel_cache._folders())
    private.chmod(0o777)
    assert private not in list(kernel_cache._folders())


def test_a_kernel_depends_on_the_helpers_of_its_helpers():
    assert kernel_cache.Path(lanes.__file__) in kernel_cache._imported_by(kernel_cache.Path(local.__file__))
