"""A kernel on disk is used only while it is the one that compiling would give."""

import importlib
import os
import subprocess
import sys

import pytest

KERNEL = """
from pypsa_chp.compiling import kernel
from middle import doubled
@kernel
def run():
    return doubled()
"""
MIDDLE = """
import inner
from pypsa_chp.compiling import called
@called
def doubled():
    return 2 * inner.value()
"""
INNER = """
import numba
import numpy as np
import constants
from constants import SIZE, TABLE
@numba.njit(error_model="numpy")
def value(extra=0):
    return 1 + SIZE + constants.OTHER + TABLE[1] + extra + min(1 / TABLE[0], 0)
"""
CONSTANTS = "import numpy as np\nSIZE = 10\nOTHER = 100\nTABLE = np.array([0.0, 1000.0])\n"
SOURCES = {"outer": KERNEL, "middle": MIDDLE, "inner": INNER, "constants": CONSTANTS}
FIRST = 2 * 1111


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that imports the kernel afresh, as a new process would, and runs it.

    That returns the kernel's result, and whether it came from the disk.
    """
    for name, text in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def start():
        try:
            run = importlib.import_module("outer").run
            return run(), bool(run.stats.cache_hits)
        finally:
            for name in SOURCES:
                sys.modules.pop(name, None)

    return start


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("middle", "2 *", "3 *", 3 * 1111),
        ("inner", "1 + SIZE", "2 + SIZE", 2 * 1112),
        ("inner", "extra=0", "extra=5", 2 * 1116),
        ("constants", "SIZE = 10", "SIZE = 20", 2 * 1121),
        ("constants", "OTHER = 100", "OTHER = 200", 2 * 1211),
        ("constants", "1000.0", "2000.0", 2 * 2111),
    ],
)
def test_a_kernel_follows_all_that_it_is_made_of(start, tmp_path, name, old, new, expected):
    assert start() == (FIRST, False)
    edit(tmp_path / f"{name}.py", old, new)
    assert [start(), start()] == [(expected, False), (expected, True)]


def test_a_kernel_follows_the_compilers_options(start, tmp_path, monkeypatch):
    start()
    monkeypatch.setitem(importlib.import_module("pypsa_chp.compiling").OPTIONS, "nogil", False)
    assert start() == (FIRST, False)
    edit(tmp_path / "inner.py", '"numpy"', '"python"')
    with pytest.raises(ZeroDivisionError):
        start()


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbi", lambda content: content[:-20]),
        ("nbc", lambda content: content[:-20]),
        ("nbc", flipped),
    ],
)
def test_a_damaged_file_is_replaced(start, tmp_path, suffix, damage):
    start()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [start(), start()] == [(FIRST, False), (FIRST, True)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_that_can_be_neither_read_nor_replaced_is_ignored(start, tmp_path, suffix):
    start()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.unlink()
    path.mkdir()
    assert start() == (FIRST, False)


def test_old_code_is_not_loaded_after_only_the_index_could_be_written(start, tmp_path):
    start()
    (path,) = tmp_path.rglob("*.nbc")
    old = path.read_bytes()
    edit(tmp_path / "outer.py", "doubled()", "-doubled()")
    start()
    path.write_bytes(old)
    assert start() == (-FIRST, False)


@pytest.mark.slow
def test_kernel_is_compiled_again_when_a_function_that_it_calls_changes(tmp_path):
    inner = "from pypsa_chp.compiling import inlined\n@inlined\ndef value():\n    return {}\n"
    (tmp_path / "outer.py").write_text(
        "from inner import value\nfrom pypsa_chp.compiling import kernel\n"
        "@kernel\ndef run():\n    return value()\n"
    )
    command = [sys.executable, "-B", "-c", "import outer; print(outer.run())"]
    printed = []
    for release in (1, 22):
        (tmp_path / "inner.py").write_text(inner.format(release))
        printed.append(int(subprocess.check_output(command, cwd=tmp_path)))
    assert printed == [1, 22]


@pytest.mark.slow
def test_kernel_runs_when_its_cache_cannot_be_saved(tmp_path):
    pytest.importorskip("resource")
    (tmp_path / "full.py").write_text(
        "import resource\nfrom pypsa_chp.compiling import kernel\n"
        "@kernel\ndef run():\n    return 1\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\nprint(run())\n"
    )
    done = subprocess.run([sys.executable, "-B", "full.py"], cwd=tmp_path, capture_output=True)
    assert done.stdout.strip() == b"1", done.stderr


@pytest.mark.slow
def test_another_process_loads_the_packages_own_kernels():
    script = (
        "import numba, pypsa_chp\nfrom pypsa_chp.oracles.thermal import recursion\n"
        "pypsa_chp.price(pypsa_chp.examples.miso_ramping(), schedule=None)\n"
        "stats = [k.stats for k in vars(recursion).values() if numba.extending.is_jitted(k)]\n"
        "print(any(s.cache_hits for s in stats), any(s.cache_misses for s in stats))"
    )
    for seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert printed.split() == [b"True", b"False"]
