import os
import shutil
import subprocess
import sys

import pytest

from denoise_cli.engine.runtime import jit, kernel_cache

PROGRAM = """
import os
exec(os.environ.get("SETUP", ""))
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.jit import kernel

@kernel
def scaled(x):
    return x * {factor}

progress.on_compile(lambda: print("compiling"))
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
    assert run() == ["compiling", "14"]
    (stored,) = (tmp_path / "cache").rglob("*.kernel")
    assert run(NUMBA_CPU_NAME="generic") == ["compiling", "14"]
    assert run(factor=3) == ["compiling", "21"]
    assert run() == ["14"]
    stored.write_bytes(stored.read_bytes()[:-9])
    assert run() == ["compiling", "14"]


def test_with_no_home_and_no_writable_folder_kernels_are_kept_among_temporary_files(run):
    nowhere = {"NUMBA_CACHE_DIR": f"{os.devnull}/cache"}
    assert run(**nowhere) == ["compiling", "14"]
    assert run(**nowhere) == ["14"]


@pytest.mark.parametrize("change", ["folder", "file", "owner"])
def test_a_kernel_that_others_could_have_written_is_not_loaded(tmp_path, change):
    path = tmp_path / "cache/a.kernel"
    kernel_cache._write(path, b"code")
    assert kernel_cache._read(path) == b"code"
    if change != "owner":
        (path if change == "file" else path.parent).chmod(0o775)
    elif os.getuid() == 0:
        os.chown(path.parent, 65534, 65534)
    else:
        pytest.skip("only root can give a folder away")
    assert kernel_cache._read(path) is None


def test_a_folder_that_others_can_write_is_passed_over_under_any_umask(run, tmp_path):
    (shared := tmp_path / "cache/denoise-cli").mkdir(parents=True)
    shared.chmod(0o777)
    assert [run(SETUP="os.umask(0)") for _ in range(2)] == [["compiling", "14"], ["14"]]
    assert not list(shared.iterdir())


def test_kernels_are_compiled_if_numba_moves_its_private_names(run):
    run()
    moved = """if True:
        import numba.core.compiler as compiler, numba.core.cpu as cpu
        del compiler.CompileResult._rebuild, compiler.CompileResult._reduce
        del cpu._options_mixin.no_cfunc_wrapper
    """
    assert run(SETUP=moved) == ["compiling", "14"]


def test_this_release_of_numba_has_every_option_that_saves_time():
    assert len(jit._INLINED | jit._NO_WRAPPERS) == 4


@pytest.mark.parametrize(
    ("statement", "call"),
    [
        ("from denoise_cli.engine.filters.inner import factor", "factor"),
        ("from denoise_cli.engine.filters import (\n    inner,\n)", "inner.factor"),
        ("import denoise_cli.engine.filters.inner as inner", "inner.factor"),
        ("from ..filters import inner", "inner.factor"),
    ],
)
def test_an_edit_to_a_helper_of_a_helper_in_another_folder_recompiles_the_kernel(tmp_path, statement, call):
    engine = tmp_path / "denoise_cli/engine"
    shutil.copytree(kernel_cache._PACKAGE, engine.parent, ignore=shutil.ignore_patterns("__pycache__"))
    jit = "from denoise_cli.engine.runtime.jit import helper, kernel"
    (engine / "noise/between.py").write_text(f"{jit}\n{statement}\n@helper\ndef get(): return {call}()")
    (engine / "methods/outer.py").write_text(
        f"{jit}\nfrom denoise_cli.engine.noise.between import get\n@kernel\ndef scaled(x): return x * get()"
    )
    program = [sys.executable, "-Bc", "from denoise_cli.engine.methods.outer import scaled; print(scaled(7))"]
    for factor in (2, 3):
        (engine / "filters/inner.py").write_text(f"{jit}\n@helper\ndef factor(): return {factor}")
        assert int(subprocess.check_output(program, cwd=tmp_path, env={})) == 7 * factor
    assert len(list(tmp_path.rglob("scaled-*.kernel"))) == 2
