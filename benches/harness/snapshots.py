"""The `snapshots` suite: what taking one costs, what having many costs, and how long a send is.

Each part compares two arrays in RAM, or two streams of one array.
"""

import os
import random
import statistics
from collections.abc import Iterator

from .commands import Failure, call, seconds_for
from .disks import DISK_MIB, new_rack
from .settings import MIB, Samples, Settings
from .systems import Vafs
from .workloads import BLOCK_BYTES, LargeFile, Tree

PARTS = ("take", "many", "send")
MANY_FILES, FEW_FILES, SENT_FILES, READ_FILES = 200_000, 1000, 100_000, 5000
SNAPSHOTS, TAKEN = 1000, 21
FILE_MIB, FILE_BYTES = 1024, 1024
# mkfs.ext4 makes one inode for each 16 KiB.
ROOMY_MIB = DISK_MIB + MANY_FILES * (32 << 10) // MIB

Costs = Iterator[tuple[str, float]]


def snapshots(settings: Settings) -> Samples:
    """Runs the parts, the two sides of each by turns."""
    pairs = [
        ("take", _take, FEW_FILES, MANY_FILES),
        ("many", _many, 0, SNAPSHOTS),
    ]
    for part, costs, *counts in pairs * settings.rounds:
        for column, count in zip(("reference", "measured"), counts, strict=True):
            if settings.wants(part):
                with new_rack(disk_mib=ROOMY_MIB) as rack:
                    array = Vafs(rack, settings).start()
                    sized = count and settings.sized(count)
                    yield from ((row, column, cost) for row, cost in costs(array, sized))
                    array.unmount()
    if settings.wants("send"):
        yield from _send(settings)


def _snapshot(array: Vafs, name: str) -> None:
    call(*array.command("snapshot", "create", name))


def _used_bytes(array: Vafs) -> int:
    array.flush()
    spaces = map(os.statvfs, array.members)
    return sum((it.f_blocks - it.f_bfree) * it.f_frsize for it in spaces)


def _take(array: Vafs, files: int) -> Costs:
    def milliseconds(number: int) -> float:
        return seconds_for(lambda: _snapshot(array, str(number))) * 1000

    Tree(array, files, FILE_BYTES).create()
    array.go_cold()
    before = _used_bytes(array)
    yield "take first", milliseconds(0)
    yield "take space", (_used_bytes(array) - before) / 1024
    yield "take", statistics.median(map(milliseconds, range(1, TAKEN)))


def _many(array: Vafs, count: int) -> Costs:
    """Both arrays get the same changes, so that every snapshot has a version of the large file."""
    settings, chance = array.settings, random.Random(1)
    file = LargeFile(array, settings.sized(FILE_MIB))
    tree = Tree(array, settings.sized(READ_FILES))
    file.write()
    tree.create()
    for number in range(settings.sized(SNAPSHOTS)):
        with file.path.open("r+b") as changed:
            changed.seek(chance.randrange(file.mib * MIB // BLOCK_BYTES) * BLOCK_BYTES)
            changed.write(chance.randbytes(BLOCK_BYTES))
        tree.file(chance.randrange(tree.files)).write_bytes(chance.randbytes(BLOCK_BYTES))
        if count:
            _snapshot(array, str(number))
    for row, read in (("read", file.read), ("readsmall", tree.read)):
        rates = []
        for _ in range(5):
            array.go_cold()
            rates.append(read())
        yield row, statistics.median(rates)
    writes = (file.write_randomly, file.write_synchronously, file.write)
    for row, write in zip(("randwrite", "syncwrite", "overwrite"), writes, strict=True):
        if count:
            _snapshot(array, row)
        array.go_cold()
        yield row, write()


def _send(settings: Settings) -> Samples:
    with new_rack(disk_mib=ROOMY_MIB) as rack:
        array = Vafs(rack, settings).start()
        tree, chance = Tree(array, settings.sized(SENT_FILES)), random.Random(1)
        tree.create()
        _snapshot(array, "old")
        for number in chance.sample(range(tree.files), tree.files // 100):
            tree.file(number).write_bytes(chance.randbytes(BLOCK_BYTES))
        _snapshot(array, "new")
        streams = {"reference": (), "measured": ("--from", "old")}
        for column, flags in [*streams.items()] * settings.rounds:
            array.go_cold()
            # Starting the programs is not what is measured.
            call(*array.command("status"))
            seconds, size = _timed_send(array, *flags)
            yield "send time", column, seconds * 1000
            yield "send bytes", column, size / MIB
        array.unmount()


def _timed_send(array: Vafs, *flags: str) -> tuple[float, int]:
    stream = array.rack.home / "stream"
    command = ("sh", "-c", '"$@" > "$0"', stream, *array.command("send", "new", *flags))
    seconds, size = seconds_for(lambda: call(*command)), stream.stat().st_size
    stream.unlink()
    if size < BLOCK_BYTES:
        raise Failure(f"a stream of {size} bytes cannot hold what was changed")
    return seconds, size
