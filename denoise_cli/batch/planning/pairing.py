"""Find each input's reference or mask."""

import os
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import takewhile

from denoise_cli.batch.model.job import Source
from denoise_cli.batch.model.request import split_name
from denoise_cli.batch.planning.discovery import find
from denoise_cli.batch.system.errors import InputError


class Matcher:
    """A file serves every input. A folder is matched by relative path, else by stem."""

    def __init__(self, role: str, path: str, sources: Sequence[Source], avoid: Sequence[str]) -> None:
        self._role, self._path, self._sources, self._avoid = role, path, sources, avoid
        self._is_folder = os.path.isdir(path)

    def __call__(self, source: Source) -> str:
        if not self._is_folder:
            return self._path
        if os.path.isfile(exact := os.path.join(self._path, source.name)):
            return exact
        wanted = split_name(source.name)[0]
        ranked = defaultdict(list)
        candidates = self._by_stem.get(os.path.basename(wanted), [])
        for name in candidates:
            stem = split_name(name)[0]
            fit = shared_ending(stem, split_name(source.key)[0])
            # A file in a folder of another name serves only if it is the one choice, and no other input's.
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
        return os.path.join(self._path, best[0])

    @cached_property
    def _input_stems(self) -> set[str]:
        return {split_name(source.name)[0] for source in self._sources}

    @cached_property
    def _by_stem(self) -> dict[str, list[str]]:
        from pathlib import Path

        from denoise_cli.formats import main_file

        names = defaultdict(list)
        for found in find([self._path], avoid=self._avoid):
            if not found.problem and main_file(Path(found.path)) == Path(found.path):
                names[os.path.basename(split_name(found.name)[0])].append(found.name)
        return names


def shared_ending(first: str, second: str) -> int:
    """How many names two paths share, counted from their ends."""
    pairs = zip(reversed(first.split(os.sep)), reversed(second.split(os.sep)), strict=False)
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
