"""Keeps the cores from sleeping during a run, and tells how much of their time was stolen."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

WAKE_LATENCY = Path("/dev/cpu_dma_latency")


@contextmanager
def kept_awake() -> Iterator[None]:
    """Has idle cores poll for the length of the block, where this user may ask for that.

    A core that sleeps is slow to wake, and in a virtual machine by an amount that changes from
    minute to minute. Each FUSE request would measure that twice.
    """
    if not os.access(WAKE_LATENCY, os.W_OK):
        yield
        return
    with WAKE_LATENCY.open("wb", buffering=0) as request:
        request.write(bytes(4))
        yield


def cpu_ticks() -> tuple[int, int]:
    """The time of all cores since boot: what was stolen, and all of it."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[-1], sum(ticks)
