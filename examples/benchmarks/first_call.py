"""Time the compiling on a first call, in a copy of the package that numba cannot write to."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pypsa_chp

SCRIPT = """
import sys, time, pypsa_chp
assert pypsa_chp.__file__.startswith(sys.argv[1])
def timed():
    n, start = pypsa_chp.examples.schiro(), time.perf_counter()
    pypsa_chp.price(n, schedule=None)
    return time.perf_counter() - start
print(timed() - timed())
"""


def extra_seconds():
    """Return how much longer its first call takes, for a first and for a second process."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "pypsa_chp")
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(pypsa_chp.__file__).parent, copy, ignore=ignored)
        # Unlike a permission, a file in the place of the cache's folder also stops root.
        (copy / "oracles" / "__pycache__").touch()
        environment = os.environ | {"XDG_CACHE_HOME": str(Path(folder, "cache"))}
        environment.pop("NUMBA_CACHE_DIR", None)
        command = [sys.executable, "-c", SCRIPT, folder]
        return [
            float(
                subprocess.check_output(
                    command, cwd=folder, env=environment, stderr=subprocess.DEVNULL
                )
            )
            for _ in range(2)
        ]
