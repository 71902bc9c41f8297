"""The `upkeep` suite: rebuild and restripe on capped disks, and the bytes that a stream costs.

Every figure comes with the one it is judged against. Each job gets a new array with two large
files. A job begins with the older file and the reader reads the newer one, so that neither finds
the other's blocks in a cache.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .commands import Failure, call, finish, seconds_for, started
from .disks import new_rack
from .settings import CAP_MIB_PER_SECOND, DATA, MEMBERS, MIB, Samples, Settings
from .systems import Vafs
from .workloads import LargeFile

PARTS = ("amplification", "rebuild", "restripe")
FILE_MIB = 512
POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Job:
    """A job that is ready to start, on an array with cold caches."""

    array: Vafs
    command: tuple[object, ...]
    newer_file: Path
    # The work that it cannot avoid, and the most of that which the caps let through.
    mib: float
    allowed_mib_per_second: float


def upkeep(settings: Settings) -> Samples:
    """Runs each part in each round."""
    for _ in range(settings.rounds):
        if settings.wants("amplification"):
            yield from _amplification(settings)
        for kind in filter(settings.wants, ("rebuild", "restripe")):
            yield from _undisturbed(settings, kind)
            yield from _with_reader(settings, kind)


def _amplification(settings: Settings) -> Samples:
    with new_rack() as rack:
        array, mib = Vafs(rack, settings).start(), settings.sized(2 * FILE_MIB)

        def counters() -> dict[str, int]:
            return {
                "members": sum(member["written_bytes"] for member in array.status()["members"]),
                "disks": sum(disk.written_bytes() for disk in rack.disks),
            }

        array.flush()
        before = counters()
        LargeFile(array, mib).write()
        array.flush()
        for level, after in counters().items():
            yield f"stream to {level}", "measured", (after - before[level]) / MIB
            yield f"stream to {level}", "reference", mib * MEMBERS / DATA
        array.unmount()


@contextmanager
def _prepared(settings: Settings, kind: str) -> Iterator[Job]:
    with new_rack() as rack:
        array, spare = Vafs(rack, settings).start(), rack.new_member().directory
        files = [LargeFile(array, settings.sized(FILE_MIB), name) for name in ("older", "newer")]
        for file in files:
            file.write()
        mib = sum(file.mib for file in files)
        if kind == "rebuild":
            array.fail_disk()
            job = Job(
                array, array.replacement(spare), files[1].path, mib / DATA, CAP_MIB_PER_SECOND
            )
        else:
            # Reads and writes have a cap each, so they can overlap and the slower one is the limit.
            allowed = CAP_MIB_PER_SECOND * min(MEMBERS, DATA + 1)
            job = Job(array, array.command("add", spare), files[1].path, mib, allowed)
        array.go_cold()
        yield job
        status = array.status()
        if status["state"] != "healthy" or status["old_layout_bytes"]:
            raise Failure(f"the {kind} left work undone: {status}")
        array.unmount()


def _undisturbed(settings: Settings, kind: str) -> Samples:
    with _prepared(settings, kind) as job, job.array.rack.capped(CAP_MIB_PER_SECOND):
        yield kind, "measured", job.mib / seconds_for(lambda: call(*job.command))
        yield kind, "reference", job.allowed_mib_per_second


def _with_reader(settings: Settings, kind: str) -> Samples:
    with _prepared(settings, kind) as job:
        array = job.array
        with array.rack.capped(CAP_MIB_PER_SECOND):
            yield f"reader in {kind}", "reference", _read_while(job.newer_file, lambda: True)
        array.go_cold()
        with ExitStack() as jobs:
            with array.rack.capped(CAP_MIB_PER_SECOND):
                running = jobs.enter_context(started(*job.command))
                while running.poll() is None and not array.status()["job"]:
                    time.sleep(POLL_SECONDS)
                # A job that stood still would make the reader look good, so its pace is shown too.
                spare, began = array.rack.disks[-1], time.perf_counter()
                before = spare.written_bytes()
                speed = _read_while(job.newer_file, lambda: running.poll() is None)
                pace = (spare.written_bytes() - before) / MIB / (time.perf_counter() - began)
            finish(running)
        yield f"reader in {kind}", "measured", speed
        yield f"{kind} with reader", "measured", pace
        yield f"{kind} with reader", "reference", CAP_MIB_PER_SECOND


def _read_while(path: Path, goes_on: Callable[[], bool]) -> float:
    """Reads a file until it ends or `goes_on` says no, and returns MiB a second."""
    buffer, read_bytes, began = bytearray(MIB), 0, time.perf_counter()
    with path.open("rb", buffering=0) as file:
        while goes_on() and (count := file.readinto(buffer)):
            read_bytes += count
    if not read_bytes:
        raise Failure("the job ended before the reader began; use a smaller --shrink")
    return read_bytes / MIB / (time.perf_counter() - began)
