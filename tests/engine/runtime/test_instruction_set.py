import pytest

from denoise_cli.engine.runtime.instruction_set import family, highest

X86 = "x86_64-unknown-linux-gnu"
V2 = "+cx16,+sahf,+popcnt,+sse3,+sse4.1,+sse4.2,+ssse3"
V3 = V2 + ",+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
V4 = V3 + ",+avx512f,+avx512bw,+avx512cd,+avx512dq,+avx512vl"


@pytest.mark.parametrize(
    ("triple", "cpu", "features", "level"),
    [
        (X86, "generic", "", "x86-64"),
        (X86, "sandybridge", V2 + ",+avx,-avx2", "x86-64-v2"),
        (X86, "znver3", V3, "x86-64-v3"),
        (X86, "knl", V3 + ",+avx512f,+avx512cd,-avx512vl", "x86-64-v3"),
        (X86, "znver5", V4, "x86-64-v4"),
        (X86, "x86-64-v3", V4, "x86-64-v3"),
        (X86, "x86-64-v4", V2, "x86-64-v2"),
        ("arm64-apple-darwin23", "apple-m2", "", "arm64"),
        ("aarch64-unknown-linux-gnu", "neoverse-v1", "+sve", "arm64"),
        ("powerpc64le-unknown-linux-gnu", "pwr9", "", "pwr9"),
    ],
)
def test_the_level_of_a_processor(triple, cpu, features, level):
    assert highest(triple, cpu, features).name == level


@pytest.mark.parametrize("hidden", V4.split(","))
def test_a_virtual_machine_that_hides_one_feature_loses_the_level(hidden):
    features = ",".join(feature for feature in V4.split(",") if feature != hidden)
    assert highest(X86, "znver5", features).name < "x86-64-v4"


def test_a_family_has_each_level_once():
    names = sorted(level.name for level in family(highest(X86, "znver3", V3)))
    assert names == ["x86-64-v2", "x86-64-v3", "x86-64-v4"]
