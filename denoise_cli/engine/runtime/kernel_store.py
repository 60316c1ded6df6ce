"""The files that hold compiled kernels. A kernel is code, so none is read that others could have written."""

import hashlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

PACKAGE = Path(__file__).parents[__name__.count(".") - 1]
BUNDLED = PACKAGE / "compiled"  # Where a wheel carries kernels.
_CHECKSUM_BYTES = 32


def find(name: str) -> tuple[Path, bytes] | None:
    for folder in (BUNDLED, *_folders()):
        if payload := _read(folder / name):
            return folder / name, payload
    return None


def keep(name: str, payload: bytes) -> bool:
    """Write it to the first folder that takes it, and return whether any did."""
    for folder in _folders():
        with suppress(OSError):
            _write(folder / name, payload)
            return True
    return False


@contextmanager
def claim(name: str, patience: float) -> Iterator[bool]:
    """Whether this process may compile a kernel. Where nothing can be locked, every process may."""
    from filelock import FileLock, Timeout

    claimed = True
    with ExitStack() as held:
        try:
            if folder := writable_folder():
                (folder / "locks").mkdir(0o755, exist_ok=True)
                held.enter_context(FileLock(folder / "locks" / Path(name).stem, timeout=patience, mode=0o600))
        except Timeout:
            claimed = False
        except (OSError, NotImplementedError):
            pass
        yield claimed


def writable_folder() -> Path | None:
    """Where new kernels go."""
    for folder in _folders():
        with suppress(OSError):
            _make(folder)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _folders() -> Iterator[Path]:
    """Where kernels may be, best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "denoise-cli")
    else:
        yield PACKAGE / "__pycache__"
    if home := os.environ.get("XDG_CACHE_HOME"):
        yield Path(home, "denoise-cli")
    elif home := os.environ.get("HOME"):
        yield Path(home, ".cache", "denoise-cli")
    if hasattr(os, "getuid"):
        with suppress(OSError):
            temporary = Path(tempfile.gettempdir(), f"denoise-cli-{os.getuid()}")
            if not temporary.is_symlink():  # Anyone can make a link of that name.
                yield temporary
    elif home := os.environ.get("LOCALAPPDATA"):
        yield Path(home, "denoise-cli")


def _is_trusted(path: Path, status: os.stat_result) -> bool:
    """Only this user, root and the owner of the package may be able to change it."""
    if not hasattr(os, "getuid"):  # Windows has no such modes, but keeps a user's profile private.
        private = PACKAGE, os.environ.get("USERPROFILE"), os.environ.get("LOCALAPPDATA")
        return any(path.resolve().is_relative_to(Path(root).resolve()) for root in private if root)
    if status.st_uid not in (os.getuid(), 0, PACKAGE.stat().st_uid) or status.st_mode & 0o002:
        return False
    return not status.st_mode & 0o020 or (path.is_relative_to(BUNDLED) and _has_private_group(status))


def _has_private_group(status: os.stat_result) -> bool:
    """Systems that give each user a group also set a umask of 002, which pip follows."""
    import grp
    import pwd

    with suppress(KeyError):
        owner, group = pwd.getpwuid(status.st_uid).pw_name, grp.getgrgid(status.st_gid)
        return status.st_gid != 0 and {group.gr_name, *group.gr_mem} == {owner}
    return False


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name, so that no kernel can stand in for another."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        if _is_trusted(path.parent, path.parent.stat()):
            with path.open("rb") as file:
                # The open file is checked too, because its folder may have been exchanged since.
                stored = file.read() if _is_trusted(path, os.fstat(file.fileno())) else b""
            if _checksum(path, payload := stored[_CHECKSUM_BYTES:]) == stored[:_CHECKSUM_BYTES]:
                return payload
    return None


def _make(folder: Path) -> None:
    folder.mkdir(0o755, parents=True, exist_ok=True)
    if not _is_trusted(folder, folder.stat()):
        raise PermissionError(folder)


def _write(path: Path, payload: bytes) -> None:
    """Whatever the umask allows, no one else may write the folder or the file."""
    _make(path.parent)
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o644)) as file:
            file.write(_checksum(path, payload) + payload)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
