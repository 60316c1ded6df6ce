"""What has been done in an output folder, and who is working on what. `docs/batch.md` gives the format."""

import hashlib
import json
import os
import sqlite3
import time
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from denoise_cli.batch.model.result_row import FIRST_COLUMNS, Row
from denoise_cli.batch.system.errors import RunError, cause
from denoise_cli.batch.system.locks import ByteLocks
from denoise_cli.batch.system.paths import folded, ignores_case, with_slashes

T = TypeVar("T")

FOLDER = ".denoise"
FORMAT_VERSION = 2

_SCHEMA = f"""
BEGIN;
CREATE TABLE inputs (path BLOB PRIMARY KEY, output BLOB UNIQUE, entry TEXT NOT NULL);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_WAIT_SECONDS = 600  # For another run's transaction. They are brief, but a network disk can stall.
_BRIEF_SECONDS = 2  # A longer wait is announced, and a run that is stopping does not make it.
_ATTEMPT_SECONDS = 0.1  # Python handles no signal while SQLite waits, so SQLite waits no longer than this.
_PAGE = 500  # Entries fetched at once: more hold memory, and keep other runs from writing for longer.
_LAST_PLAUSIBLE_VERSION = 255  # A higher format number is damage, and not the work of a later release.
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class RecordEntry(NamedTuple):
    """The latest result for one input."""

    options_hash: str
    stat_signature: str  # The sizes and times of the files read: if these are unchanged, so is the content.
    digest: str  # A hash of their content.
    sidecars: Sequence[str]
    series: str
    outputs: Sequence[tuple[str, int]]  # Each file written, from the output folder, and its size; main first.
    row: Row


class RecordDB:
    """Without a folder it lives in memory. With `read_only`, nothing is created, repaired or stored."""

    def __init__(
        self, output_folder: str | None, *, read_only: bool = False, note: Callable[[str], None] | None = None
    ) -> None:
        self._note, self._patience = note, _WAIT_SECONDS
        self._path = ":memory:"
        self._read_only = read_only
        self._database: sqlite3.Connection | None = None
        self._claims: ByteLocks | None = None
        self._spellings: tuple[int, dict[str, bytes]] | None = None
        if output_folder is None:
            return
        folder = os.path.join(output_folder, FOLDER)
        path = os.path.join(folder, "record.sqlite")
        if not read_only:
            os.makedirs(folder, exist_ok=True)
            self._claims = ByteLocks(os.path.join(folder, "claims"))
        if not read_only or os.path.exists(path):
            self._path = path

    def open(self, warn: Callable[[str], None], *, expected: bool) -> None:
        """Check the record and replace it if it is damaged. With `expected`, warn if it is missing."""
        with self._exclusive(), self._reporting():
            try:
                if self._retrying(self._prepare) and expected:
                    warn("the output folder's record is missing, so finished work is done again")
                return
            except (sqlite3.DatabaseError, UnicodeDecodeError) as error:  # SQLite quotes a damaged schema.
                if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF not in _DAMAGE:
                    raise
            warn(f"{self._path}: the record is damaged, so finished work is done again")
            self._disconnect()
            if self._read_only:
                self._path = ":memory:"
            else:
                for path in (self._path, self._path + "-journal"):
                    with suppress(FileNotFoundError):
                        os.unlink(path)
            self._retrying(self._prepare)

    def entries(self, skipping: Container[str] = ()) -> Iterator[tuple[str, RecordEntry]]:
        """Every entry, with its input's key."""
        last = b""
        while page := self._fetch(f"path > ? ORDER BY path LIMIT {_PAGE}", last):
            yield from _parsed(line for line in page if _text(line[0]) not in skipping)
            last = page[-1][0]

    def get(self, key: str) -> RecordEntry | None:
        return next((entry for _, entry in _parsed(self._fetch("path = ?", os.fsencode(key)))), None)

    def owner(self, output: str) -> tuple[str, RecordEntry] | None:
        """The input that last wrote this file of the output folder, under any spelling of its name."""
        found = self._fetch("output = ?", os.fsencode(with_slashes(output)))
        if (
            not found
            and self._ignores_case
            and (stored := self._by_folded().get(folded(with_slashes(output))))
        ):
            found = self._fetch("output = ?", stored)
        return next(_parsed(found), None)

    def put(self, entries: Iterable[tuple[str, RecordEntry]]) -> None:
        """Store entries, each in place of any other with its input or its output."""
        values = []
        for key, entry in entries:
            entry = _with_separator(entry, os.sep, "/")
            output = os.fsencode(entry.outputs[0][0]) if entry.outputs else None
            values.append((os.fsencode(key), output, _to_json(entry)))
        self._change("INSERT OR REPLACE INTO inputs VALUES (?, ?, ?)", values)

    def forget(self, keys: Iterable[str]) -> None:
        self._change("DELETE FROM inputs WHERE path = ?", [(os.fsencode(key),) for key in keys])

    def revision(self) -> int:
        """A number that changes whenever another run writes to the record."""
        return int(self._query("PRAGMA data_version")[0][0])

    def stop_waiting(self) -> None:
        """From now on, give up soon on a record that another process holds."""
        self._patience = _BRIEF_SECONDS

    def claim(self, names: Sequence[str]) -> bool:
        """Lock all of these names or none. The system drops the locks when this process ends in any way."""
        if self._claims:
            offsets = self._offsets(names)
            for count, offset in enumerate(offsets):
                if not self._claims.lock(offset):
                    for taken in offsets[:count]:
                        self._claims.unlock(taken)
                    return False
        return True

    def release(self, names: Sequence[str]) -> None:
        if self._claims:
            for offset in self._offsets(names):
                self._claims.unlock(offset)

    def close(self) -> None:
        self._disconnect()
        if self._claims is not None:
            self._claims.close()

    @cached_property
    def _ignores_case(self) -> bool:
        return self._path != ":memory:" and ignores_case(os.path.dirname(self._path))

    def _by_folded(self) -> dict[str, bytes]:
        """The outputs that earlier and overlapping runs recorded. The planner keeps this run's apart."""
        revision = self.revision()
        if self._spellings is None or self._spellings[0] != revision:
            outputs = self._query("SELECT output FROM inputs WHERE output IS NOT NULL")
            self._spellings = revision, {folded(_text(output)): output for (output,) in outputs}
        return self._spellings[1]

    def _offsets(self, names: Sequence[str]) -> list[int]:
        """Earlier releases lock a name only as it is spelled."""
        return [_offset(name) for name in (*names, *map(folded, names if self._ignores_case else ()))]

    def _prepare(self) -> bool:
        """Create, check or migrate the record, and return whether it is new."""
        database = self._connect()
        version = database.execute("PRAGMA user_version").fetchall()[0][0]
        if not 0 <= version <= _LAST_PLAUSIBLE_VERSION:
            raise sqlite3.DatabaseError
        if version > FORMAT_VERSION:
            raise RunError(f"{self._path}: was written by a later release; upgrade, or choose another -o")
        if version == 0 and (not self._read_only or self._path == ":memory:"):
            database.executescript(_SCHEMA)
        # After a power cut each page may be whole while the table and its indexes disagree, which only the
        # full check finds.
        if database.execute("PRAGMA integrity_check(1)").fetchall() != [("ok",)]:
            raise sqlite3.DatabaseError
        malformed = "typeof(path) != 'blob' OR typeof(output) = 'text' OR NOT json_valid(entry)"
        if database.execute(f"SELECT count(*) FROM inputs WHERE {malformed}").fetchall()[0][0]:
            raise sqlite3.DatabaseError
        if 0 < version < FORMAT_VERSION and not self._read_only:  # `_parsed` converts the old entries.
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        return bool(version == 0)

    def _fetch(self, condition: str, value: bytes) -> list[tuple[bytes, bytes]]:
        return self._query(f"SELECT path, CAST(entry AS BLOB) FROM inputs WHERE {condition}", value)

    def _query(self, query: str, *values: bytes) -> list[Any]:
        with self._reporting():
            return self._retrying(lambda: self._connect().execute(query, values).fetchall())

    def _change(self, statement: str, values: Sequence[tuple[object, ...]]) -> None:
        def commit() -> None:
            with self._connect() as database:
                database.executemany(statement, values)

        if values and not self._read_only:
            with self._reporting():
                self._retrying(commit)

    def _retrying(self, attempt: Callable[[], T]) -> T:
        """Repeat a whole transaction while another process holds the record."""
        start = time.monotonic()
        try:
            while True:
                try:
                    return attempt()
                except sqlite3.OperationalError as error:
                    waited = time.monotonic() - start
                    is_busy = getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
                    if not is_busy or waited > self._patience:
                        raise
                if self._database is not None:
                    self._database.rollback()
                if waited > _BRIEF_SECONDS and self._note:
                    self._note(f"{self._path}: waiting for another program that has the record open")
                time.sleep(_ATTEMPT_SECONDS / 10)  # SQLite does not wait where waiting could deadlock.
        except sqlite3.Error:
            raise
        except BaseException:  # A signal.
            self.stop_waiting()
            raise

    def _connect(self) -> sqlite3.Connection:
        if self._database is None:
            if self._claims is not None:
                # SQLite would create it as 0644 whatever the umask. Its journal takes the same mode.
                with suppress(FileExistsError):
                    os.close(os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666))
            database = sqlite3.connect(os.fsencode(self._path), timeout=_ATTEMPT_SECONDS)
            # A rollback journal survives any kill and, unlike a write-ahead log, works on a network disk.
            # Without waiting for the disk, a power cut can damage the record; that only costs work.
            try:
                database.execute("PRAGMA synchronous = OFF")
            except sqlite3.Error:
                database.close()
                raise
            self._database = database
        return self._database

    def _disconnect(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        """Byte 0 of the claims lets one run at a time create or repair the record."""
        if self._claims:
            self._claims.lock(0, wait=True)
        try:
            yield
        finally:
            if self._claims:
                self._claims.unlock(0)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            advice = "check the folder's free space and permissions"
            raise RunError(f"{self._path}: cannot keep the record: {cause(error)}; {advice}") from error


def _with_separator(entry: RecordEntry, old: str, new: str) -> RecordEntry:
    """Outputs are stored with slashes, so that a folder can move between systems."""
    if old == new:
        return entry
    return entry._replace(outputs=[(name.replace(old, new), size) for name, size in entry.outputs])


def _to_json(entry: RecordEntry) -> str:
    return json.dumps([*entry[:-1], {name: cell for name, cell in entry.row._asdict().items() if cell}])


def _parsed(lines: Iterable[tuple[bytes, bytes]]) -> Iterator[tuple[str, RecordEntry]]:
    for path, text in lines:
        try:
            *fields, cells = json.loads(text.decode())
            if isinstance(cells, list):  # Format 1 kept the cells by position.
                cells = dict(zip(FIRST_COLUMNS, cells, strict=True))
            entry = _with_separator(RecordEntry._make([*fields, Row.from_cells(cells)]), "/", os.sep)
        except (ValueError, TypeError, AttributeError):  # A malformed entry counts as missing.
            continue
        yield _text(path), entry


def _text(path: bytes) -> str:
    try:
        return os.fsdecode(path)
    except UnicodeDecodeError:  # On Windows, for a name that another system recorded.
        return path.decode(errors="surrogateescape")


def _offset(name: str) -> int:
    return 1 + int.from_bytes(hashlib.sha256(os.fsencode(name)).digest()[:7])
