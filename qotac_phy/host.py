"""Facts about the computer that runs the program: its processor cores and its memory allocator."""

import os

import numpy as np


def cores() -> int:
    """Return the number of processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_freed_memory() -> None:
    """Make the allocator keep freed memory, so that temporary arrays cause no page faults.

    glibc returns freed memory to the system at once, until the program has freed one large block.
    This function allocates and frees such a block. glibc ignores a block of 32 MB or more.
    """
    np.empty(31 * 2**20, np.uint8)
