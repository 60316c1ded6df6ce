"""The instruction-set level that kernels are compiled for, so that one machine's kernels serve the next."""

from typing import NamedTuple

# What each level of the x86-64 psABI adds to the one before, by LLVM's names.
_X86_ADDS = {
    "x86-64": "",
    "x86-64-v2": "cx16 sahf popcnt sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512f avx512bw avx512cd avx512dq avx512vl",
}


class Level(NamedTuple):
    """`cpu` and `features` are what LLVM is told."""

    name: str
    cpu: str
    features: str = ""


_ARM64 = Level("arm64", "generic", "+neon")
# LLVM would vectorise loops at half of the width that `simd.py` uses beside them.
_X86 = {name: Level(name, name, "-prefer-256-bit" if name == "x86-64-v4" else "") for name in _X86_ADDS}


def highest(triple: str, cpu: str, features: str) -> Level:
    """The highest level that a processor has in full. `features` is LLVM's list, such as "+avx,-avx2".

    An architecture without levels gets the processor itself.
    """
    architecture = triple.partition("-")[0]
    if architecture in ("aarch64", "arm64"):
        return _ARM64
    if architecture != "x86_64":
        return Level(cpu, cpu, features)
    present = {feature[1:] for feature in features.split(",") if feature.startswith("+")}
    reached = "x86-64"
    for name, added in _X86_ADDS.items():
        if not present.issuperset(added.split()):
            break
        reached = name
        if name == cpu:  # Chosen with NUMBA_CPU_NAME.
            break
    return _X86[reached]


def family(level: Level) -> list[Level]:
    """The levels that together serve the machines of this one's architecture. NumPy itself needs v2."""
    return list(dict.fromkeys([level, *list(_X86.values())[1:]])) if level.name in _X86 else [level]
