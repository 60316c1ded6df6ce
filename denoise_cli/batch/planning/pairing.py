"""Find each input's reference, mask, sigma map or phase."""

import os
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from denoise_cli import formats
from denoise_cli.batch.model.bids_run import member_of_run, phase_name
from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import RunOptions, split_name
from denoise_cli.batch.planning.discovery import find
from denoise_cli.batch.system.errors import InputError, dangling_link
from denoise_cli.batch.system.paths import file_id, shared_ending, stat_signature


class ReferenceAndMaskMatcher:
    def __init__(self, run: RunOptions, sources: list[InputFile]) -> None:
        avoid = [*run.written, *filter(os.path.isdir, run.inputs)]
        self._matchers = {role: _Matcher(role, path, sources, avoid) for role, path in run.partners.items()}

    def attach(self, source: InputFile) -> None:
        """Set an input's partners, and extend its signature to all its files. Raises InputError."""
        for role, match in self._matchers.items():
            setattr(source, role, match(source))
        if source.phase and file_id(source.phase) == file_id(source.path):
            source.phase, member = "", member_of_run(source.key)
            if not member or member.part != "phase":
                raise InputError("it would be its own phase; give --phase another file or folder")
        extend_signature(source)


def extend_signature(source: InputFile) -> None:
    """Cover all the files that are read for an input."""
    if source.reference or source.mask or source.sigma_map or source.phase or source.sidecars:
        own = source.stat_signature.partition(" ")[0]
        source.stat_signature = " ".join([own, *map(_signature, source.files()[1:])])


def _signature(path: str) -> str:
    try:
        return stat_signature(path, os.stat(path))
    except OSError:
        return "gone"


class _Matcher:
    """A file serves every input. A folder is matched by relative path, else by stem."""

    def __init__(self, role: str, path: str, sources: Sequence[InputFile], avoid: Sequence[str]) -> None:
        self._role, self._path, self._sources, self._avoid = role.replace("_", " "), path, sources, avoid
        self._is_folder = formats.is_folder(path)

    def __call__(self, source: InputFile) -> str:
        if not self._is_folder:
            return self._path
        name = phase_name(source.name) if self._role == "phase" else None
        if name and os.path.isfile(by_bids := os.path.join(self._path, name)):
            return by_bids
        if os.path.isfile(exact := os.path.join(self._path, source.name)) or formats.is_store(exact):
            return exact
        if problem := dangling_link(exact):
            raise InputError(f"its {self._role} {exact} is {problem}")
        wanted = split_name(source.name)[0]
        ranked = defaultdict(list)
        candidates = self._by_stem.get(os.path.basename(wanted), [])
        for name in candidates:
            stem = split_name(name)[0]
            fit = shared_ending(stem, split_name(source.key)[0])
            # A file in another subfolder matches only if it is the sole candidate and fits no other input.
            if (
                stem == wanted
                or fit > stem.count(os.sep)
                or (len(candidates) == 1 and stem not in self._input_stems)
            ):
                same_name = os.path.basename(name) == os.path.basename(source.name)
                ranked[stem == wanted, fit, same_name].append(name)
        if not ranked:
            raise InputError(f"no {self._role} with its name or stem in {self._path}; add one")
        best = ranked[max(ranked)]
        if len(best) > 1:
            raise InputError(
                f"{best[0]} and {best[1]} in {self._path} could both be its {self._role}; rename one"
            )
        if problem := dangling_link(found := os.path.join(self._path, best[0])):
            raise InputError(f"its {self._role} {found} is {problem}")
        return found

    @cached_property
    def _input_stems(self) -> set[str]:
        return {split_name(source.name)[0] for source in self._sources}

    @cached_property
    def _by_stem(self) -> dict[str, list[str]]:
        names = defaultdict(list)
        for found in find([self._path], avoid=self._avoid):
            usable = not found.problem or dangling_link(found.path)
            if usable and formats.main_file(Path(found.path)) == Path(found.path):
                names[os.path.basename(split_name(found.name)[0])].append(found.name)
        return names
