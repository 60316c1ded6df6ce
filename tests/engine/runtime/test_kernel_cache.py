import os
import shutil
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from denoise_cli.engine.runtime import codegen, jit, kernel_store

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
        draft = tmp_path / uuid.uuid4().hex  # Another run may be reading the script.
        draft.write_text(PROGRAM.format(factor=factor))
        draft.replace(script)
        environment = {
            "PYTHONPATH": str(kernel_store.PACKAGE.parent),
            "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
            "TMPDIR": str(tmp_path),
            **variables,
        }
        return subprocess.check_output([sys.executable, script], env=environment, text=True).splitlines()

    return run


def test_a_kernel_is_reused_until_its_source_or_the_level_changes_or_it_is_damaged(run, tmp_path):
    assert run() == ["compiling", "14"]
    (stored,) = (tmp_path / "cache").glob("*/*.kernel")
    assert run(NUMBA_CPU_NAME="generic") == ["compiling", "14"]
    assert run(factor=3) == ["compiling", "21"]
    assert run() == ["14"]
    stored.write_bytes(stored.read_bytes()[:-9])
    assert run() == ["compiling", "14"]


def test_another_processor_of_the_same_level_reuses_a_kernel(run):
    features = "+cx16,+sahf,+popcnt,+sse3,+sse4.1,+sse4.2,+ssse3"
    if codegen.host_level().name not in ("x86-64-v2", "x86-64-v3", "x86-64-v4"):
        pytest.skip("needs an x86-64 processor")
    assert run(NUMBA_CPU_NAME="nehalem", NUMBA_CPU_FEATURES=features) == ["compiling", "14"]
    assert run(NUMBA_CPU_NAME="x86-64-v2") == ["14"]


def test_processes_that_need_one_kernel_at_once_compile_it_once(run, tmp_path):
    # The first to compile waits until both have found the kernel missing.
    setup = f"""if True:
        import pathlib, time
        from denoise_cli.engine.runtime import codegen
        from denoise_cli.engine.runtime import progress
        folder, original = pathlib.Path({str(tmp_path)!r}), codegen.compile_kernel
        progress.on_compile((folder / f"{{os.getpid()}}.missed").touch)
        def compile_kernel(*arguments):
            print("really")
            while len(list(folder.glob("*.missed"))) < 2:
                time.sleep(0.05)
            return original(*arguments)
        codegen.compile_kernel = compile_kernel
    """
    with ThreadPoolExecutor() as pool:
        outputs = sorted(pool.map(lambda _: run(SETUP=setup), range(2)))
    assert outputs == [["compiling", "14"], ["compiling", "really", "14"]]


def test_a_bundled_kernel_is_loaded_where_it_fits(run, tmp_path):
    run()
    bundle = (tmp_path / "cache/denoise-cli").rename(tmp_path / "compiled")
    setup = f"from denoise_cli.engine.runtime import kernel_store as k; k.BUNDLED = k.Path({str(bundle)!r})"
    assert run(SETUP=setup) == ["14"]
    assert run(SETUP=f"{setup}; import numba; numba.__version__ = '9.0'") == ["compiling", "14"]


@pytest.mark.parametrize(
    ("mode", "group", "members", "trusted"),
    [
        (0o755, "staff", ["bo"], True),
        (0o775, "ann", [], True),
        (0o775, "ann", ["bo"], False),
        (0o775, "staff", [], False),
        (0o777, "ann", [], False),
    ],
)
def test_only_the_owners_private_group_may_write_the_bundle(monkeypatch, mode, group, members, trusted):
    monkeypatch.setattr("pwd.getpwuid", lambda _: SimpleNamespace(pw_name="ann"))
    monkeypatch.setattr("grp.getgrgid", lambda _: SimpleNamespace(gr_name=group, gr_mem=members))
    status = SimpleNamespace(st_uid=os.getuid(), st_gid=1000, st_mode=mode)
    assert kernel_store._is_trusted(kernel_store.BUNDLED, status) == trusted


def test_without_file_modes_kernels_are_kept_in_the_users_profile(monkeypatch, tmp_path):
    monkeypatch.setattr(kernel_store, "hasattr", lambda *_: False, raising=False)
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path / name))
    kernel_store.keep("a.kernel", b"code")
    path = tmp_path / "LOCALAPPDATA/denoise-cli/a.kernel"
    assert kernel_store.find("a.kernel") == (path, b"code")
    path.replace(tmp_path / "NUMBA_CACHE_DIR/denoise-cli/a.kernel")
    assert kernel_store.find("a.kernel") is None


def test_a_compiled_and_a_loaded_kernel_give_the_same_digits(tmp_path):
    program = """if True:
        import numpy as np
        from denoise_cli import evaluate
        image, noise = np.random.default_rng(0).random((2, 96, 96), np.float32)
        print(repr(evaluate(image + noise, image)))
    """
    environment = os.environ | dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), str(tmp_path))
    first, second = (subprocess.check_output([sys.executable, "-c", program], env=environment) for _ in "12")
    assert first == second and list(tmp_path.rglob("plane_similarity-*.kernel"))


def test_with_no_home_and_no_writable_folder_kernels_are_kept_among_temporary_files(run):
    nowhere = {"NUMBA_CACHE_DIR": f"{os.devnull}/cache"}
    assert run(**nowhere) == ["compiling", "14"]
    assert run(**nowhere) == ["14"]


@pytest.mark.parametrize("change", ["folder", "file", "owner"])
def test_a_kernel_that_others_could_have_written_is_not_loaded(tmp_path, change):
    path = tmp_path / "cache/a.kernel"
    kernel_store._write(path, b"code")
    assert kernel_store._read(path) == b"code"
    if change != "owner":
        (path if change == "file" else path.parent).chmod(0o775)
    elif os.getuid() == 0:
        os.chown(path.parent, 65534, 65534)
    else:
        pytest.skip("only root can give a folder away")
    assert kernel_store._read(path) is None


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
    assert run(SETUP=moved)[-2:] == ["compiling", "14"]


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        ("codegen._Library._optimize_functions = None", "does not work with the cache"),
        ("kernel_store._folders = tuple", "set NUMBA_CACHE_DIR"),
        ("kernel_store._write = lambda *_: open(f'{os.devnull}/a', 'w')", "set NUMBA_CACHE_DIR"),
    ],
)
def test_a_cache_that_cannot_be_used_is_announced(run, fault, advice):
    setup = "from denoise_cli.engine.runtime import codegen, kernel_store, progress"
    *messages, result = run(SETUP=f"{setup}; progress.on_cache_fault(print); {fault}")
    assert result == "14" and any("every run compiles" in line and advice in line for line in messages)


def test_a_command_that_cannot_keep_kernels_warns_once_and_promises_nothing(samples, tmp_path):
    program = """if True:
        from denoise_cli.cli import main
        from denoise_cli.engine.runtime import kernel_store
        kernel_store._folders = tuple
        main()
    """
    clean, noisy = (samples / kind / "thermal/street.png" for kind in ("clean", "noisy"))
    command = [sys.executable, "-c", program, "evaluate", noisy, "--reference", clean, "--jobs", "1"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # With one thread, the worker is forked.
    said = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
    assert said.count("warning: kernels cannot be kept") == 1 and "later runs reuse" not in said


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
    shutil.copytree(kernel_store.PACKAGE, engine.parent, ignore=shutil.ignore_patterns("__pycache__"))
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


def test_a_helper_keeps_its_options_whoever_calls_it_and_a_callers_own_functions_still_compile(tmp_path):
    (script := tmp_path / "program.py").write_text("""if True:
        import numba, numpy as np
        from denoise_cli.engine.runtime.jit import helper
        from denoise_cli.engine.runtime.jit import inlined
        from denoise_cli.engine.runtime.jit import kernel
        allocates = helper(lambda count: len(np.zeros(count)))
        between = inlined(lambda count: allocates(count))
        ours = kernel(lambda count: max(between(count), 2))
        theirs = numba.njit(lambda count: max(len(np.zeros(count)), 2))
        print(ours(5), theirs(7))
    """)
    environment = {"PYTHONPATH": str(kernel_store.PACKAGE.parent), "NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, script], env=environment, text=True) == "5 7\n"
