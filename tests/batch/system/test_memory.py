import pytest

from denoise_cli.batch.system.memory import as_size, memory_limits, parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [("400M", 400 << 20), ("8g", 8 << 30), ("1.5 GiB", 3 << 29), ("512MB", 1 << 29), ("900", 900)],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "G", "-1G", "1,5G", "lots", "inf", "4X"])
def test_what_is_no_size(text):
    with pytest.raises(ValueError, match="like 400M"):
        parse_size(text)


def test_a_size_that_is_advised_is_enough():
    assert [as_size(count) for count in ((400 << 20) + 1, 11 << 30)] == ["450M", "11G"]


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/a/b", "", "memory.max"), ("4:memory:/a/b", "memory", "memory.limit_in_bytes")],
)
def test_the_limits_of_control_groups(tmp_path, line, folder, name):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(line + "\n")
    (group := tmp_path / "sys/fs/cgroup" / folder / "a/b").mkdir(parents=True)
    (group / name).write_text("max\n")
    (group.parent / name).write_text("1073741824\n")
    assert list(memory_limits(tmp_path)) == [1 << 30]
