"""These compile only the shortest kernels, each into a cache of its own."""

import subprocess
import sys
import time

import pytest

from denoise_cli.cli import main
from denoise_cli.engine.runtime import codegen, compile_ahead, instruction_set, kernel_list, kernel_store
from denoise_cli.engine.runtime.kernel_list import Listed

USES = ("nlm3d:standard",)


@pytest.fixture
def short(monkeypatch, tmp_path):
    """A list of two kernels, both used by nlm3d, and an empty cache."""
    kernels = [
        Listed("engine.noise.rician._interpolate", USES, "float32[::1], float32[::1]"),
        Listed("metrics.pratt_fom._pratt_sum", USES, "uint8[:,::1], int64[::1]"),
    ]
    monkeypatch.setattr(kernel_list, "listed", lambda: kernels)
    monkeypatch.setattr(kernel_store, "_folders", lambda: [tmp_path / "denoise-cli"])
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    for kernel in kernels:
        monkeypatch.setattr(kernel.resolve()[0], "_compiled", {})
    return kernels


def test_the_list_spells_types_as_they_are_read():
    resolved = {kernel.arguments: found[1] for kernel in kernel_list.listed() if (found := kernel.resolve())}
    assert resolved
    for arguments, signature in resolved.items():
        assert ", ".join(map(kernel_list.spelled, signature)) == arguments


def test_an_outdated_list_costs_only_time(short, tmp_path, capsys):
    kernel = short.pop()
    short[:0] = [
        kernel._replace(name="engine.gone.kernel"),
        kernel._replace(name=kernel.name + "_renamed"),
        kernel._replace(name="engine.runtime.simd.aligned"),
        kernel._replace(arguments="int64"),
        kernel._replace(arguments="Unknown, int64"),
        kernel._replace(arguments="int64, int64"),
    ]
    assert main(["warm-up", "-j", "1"]) == 0
    assert "1 could not be compiled ahead" in capsys.readouterr().err
    assert len(list(tmp_path.glob("*/*.kernel"))) == 1
    with compile_ahead.assisted(1):
        compile_ahead.expect("nlm3d", "standard")
        assistant = compile_ahead.kernel_cache.assistant.get()
        assistant.start()
        assert [assistant.compile_another() for _ in range(2)] == [True, False]


def test_a_missing_kernel_has_another_process_compile_those_expected(short):
    with compile_ahead.assisted(2):
        compile_ahead.expect("nlm3d", "standard")
        compile_ahead.kernel_cache.assistant.get().start()
        deadline = time.monotonic() + 120
        while not all(map(compile_ahead.stored, compile_ahead.tasks_for(short))):
            assert time.monotonic() < deadline
            time.sleep(0.1)


def test_warm_up_compiles_each_level_once_and_only_for_the_commands_named(short, tmp_path, capsys):
    assert main(["warm-up", "mp-pca"]) == 0
    assert not list(tmp_path.glob("*/*.kernel"))
    assert main(["warm-up", "nlm3d", "--portable", "-j", "1"]) == 0
    levels = instruction_set.family(codegen.host_level())
    assert [len(list(tmp_path.glob(f"*/*-{level.name}-*.kernel"))) for level in levels] == [2] * len(levels)
    capsys.readouterr()
    assert main(["warm-up"]) == 0
    assert "all 2 kernels" in capsys.readouterr().err


def test_warm_up_fails_where_nothing_can_be_kept(short, tmp_path, capsys):
    (tmp_path / "denoise-cli").touch()
    assert main(["warm-up"]) == 1
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_a_compiling_process_ends_when_its_parent_has_gone():
    command = sys.executable, "-m", compile_ahead.__name__
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe) as process:
        assert process.stdout.read(3) == b"..."  # It has started, and waits for its tasks.
        assert process.poll() is None
        process.stdout.close()
        assert (process.wait(60), process.stderr.read()) == (1, b"")
