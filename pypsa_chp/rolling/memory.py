"""Hand freed memory back to the operating system, between the stages of a long run.

The GNU C library keeps what a thread has freed for that thread alone. So what building the model of
a year has freed is of no use to the solvers' threads, nor what they have freed to the settlement.
"""

import ctypes
import platform


def release_freed_memory() -> None:
    """Do so where the C library is GNU's. Elsewhere do nothing."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
