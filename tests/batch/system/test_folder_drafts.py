import os
from pathlib import Path

import pytest

from denoise_cli.batch.system.atomic_write import remove_stale_drafts, replacing_folder
from tests.batch.helpers import fresh_python, place

# It dies at a step: one of the three renames, or the removal of the old store.
KILLED = """
import os, shutil, sys
from denoise_cli.batch.system.atomic_write import replacing_folder
steps = iter(range(int(sys.argv[2]), -1, -1))
def counted(function):
    return lambda *given: function(*given) if next(steps) else os._exit(9)
os.rename, shutil.rmtree = counted(os.rename), counted(shutil.rmtree)
with replacing_folder(sys.argv[1]) as folder:
    open(os.path.join(folder, "new"), "w").close()
"""


@pytest.mark.parametrize(("step", "left"), [(0, "old"), (1, "old"), (2, "new"), (3, "new")])
def test_after_a_kill_there_is_the_old_store_or_the_new_one(tmp_path, step, left):
    place(tmp_path / "a.zarr/old").touch()
    assert fresh_python("-c", KILLED, str(tmp_path / "a.zarr"), str(step)).returncode == 9
    remove_stale_drafts(str(tmp_path))
    assert (os.listdir(tmp_path), os.listdir(tmp_path / "a.zarr")) == (["a.zarr"], [left])  # noqa: PTH208


def test_a_live_draft_stays_and_a_failed_one_goes(tmp_path):
    place(tmp_path / "a.zarr/old").touch()
    with pytest.raises(KeyError), replacing_folder(str(tmp_path / "a.zarr")) as folder:
        remove_stale_drafts(str(tmp_path))
        Path(folder, "new").touch()
        raise KeyError
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.zarr", "old"]
