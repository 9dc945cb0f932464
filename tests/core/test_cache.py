import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from neuralpi.common import cache

DAMAGE = {
    "cut short": lambda file: file.write_bytes(b"con"),
    "one byte": lambda file: file.write_bytes(b"cOntent"),
    "removed": lambda file: file.unlink(),
    "a folder": lambda file: (file.unlink(), file.mkdir()),
    "a neighbour": lambda file: file.with_name("helper").write_bytes(b""),
    "no checksums": lambda file: next(file.parent.glob(".*")).unlink(),
    "empty checksums": lambda file: next(file.parent.glob(".*")).write_text("{}"),
    "other checksums": lambda file: next(file.parent.glob(".*")).write_text("[1]"),
    "a file for the entry": lambda file: (shutil.rmtree(file.parent), file.parent.touch()),
}


@pytest.fixture
def builds(tmp_path, monkeypatch):
    monkeypatch.setenv("NEURALPI_CACHE", str(tmp_path))
    return []


def entry(builds, recipe="recipe"):
    def build(file):
        builds.append(recipe)
        file.write_bytes(b"content")
        file.with_name("helper").write_bytes(b"more")

    return cache.cached("things", recipe, "thing", build)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_rebuilt_once(builds, damage):
    DAMAGE[damage](entry(builds))
    assert [entry(builds).read_bytes() for _ in range(2)] == [b"content"] * 2
    assert len(builds) == 2


def test_threads_wait_for_one_build(builds):
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda _: entry(builds), range(8)))) == 1
    assert len(builds) == 1


def test_a_failed_build_leaves_nothing(builds, tmp_path):
    with pytest.raises(ZeroDivisionError):
        cache.cached("things", "recipe", "thing", lambda file: file.write_bytes(b"half") / 0)
    assert not list(tmp_path.glob("things/*/*"))


def test_the_entry_used_longest_ago_makes_room(builds, monkeypatch):
    first, second = entry(builds, "a"), entry(builds, "b")
    size = sum(file.stat().st_size for file in first.parent.iterdir())
    monkeypatch.setattr(cache, "MAX_BYTES", 2 * size)
    cache.os.utime(second.parent, (0, 0))
    third = entry(builds, "c")
    assert (first.exists(), second.exists(), third.exists()) == (True, False, True)
