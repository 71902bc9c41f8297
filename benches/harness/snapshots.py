"""The `snapshots` suite: what taking one costs, what having many costs, and how long a send is.

Each part compares two arrays in RAM, or two streams of one array.
"""

import os
import random
import statistics
from collections.abc import Iterator
from contextlib import contextmanager

from .commands import Failure, call, seconds_for
from .disks import DISK_MIB, new_rack
from .settings import MIB, Samples, Settings
from .systems import Vafs
from .workloads import BLOCK_BYTES, LargeFile, Tree

PARTS = ("take", "many", "send")
MANY_FILES, FEW_FILES, SENT_FILES, READ_FILES = 200_000, 1000, 100_000, 5000
COLUMNS = ("reference", "measured")
SNAPSHOTS, TAKEN, READ_TURNS = 1000, 21, 3
FILE_MIB, FILE_BYTES = 1024, 1024
# mkfs.ext4 makes one inode for each 16 KiB.
ROOMY_MIB = DISK_MIB + MANY_FILES * (32 << 10) // MIB

Costs = Iterator[tuple[str, float]]


def snapshots(settings: Settings) -> Samples:
    """Runs the parts, the two sides of each by turns."""
    for _ in range(settings.rounds):
        if settings.wants("take"):
            for column, files in zip(COLUMNS, (FEW_FILES, MANY_FILES), strict=True):
                with _new_array(settings) as array:
                    costs = _take(array, settings.sized(files))
                    yield from ((row, column, cost) for row, cost in costs)
        if settings.wants("many"):
            with _new_array(settings) as plain, _new_array(settings) as array:
                yield from _many(plain, array)
    if settings.wants("send"):
        yield from _send(settings)


@contextmanager
def _new_array(settings: Settings) -> Iterator[Vafs]:
    with new_rack(disk_mib=ROOMY_MIB) as rack:
        array = Vafs(rack, settings).start()
        yield array
        array.unmount()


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


def _lived_in(array: Vafs, takes_snapshots: bool) -> tuple[LargeFile, Tree]:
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
        if takes_snapshots:
            _snapshot(array, str(number))
    return file, tree


def _many(plain: Vafs, array: Vafs) -> Samples:
    """The host's speed drifts by more than the difference, so the arrays take turns at each step."""
    sides = [
        (column, it, *_lived_in(it, it is array))
        for column, it in zip(COLUMNS, (plain, array), strict=True)
    ]
    for column, it, file, tree in (sides + sides[::-1]) * READ_TURNS:
        for row, read in (("read", file.read), ("readsmall", tree.read)):
            it.go_cold()
            yield row, column, read()
    writes = {
        "randwrite": LargeFile.write_randomly,
        "syncwrite": LargeFile.write_synchronously,
        "overwrite": LargeFile.write,
    }
    for row, write in writes.items():
        _snapshot(array, row)
        for column, it, file, _ in sides:
            it.go_cold()
            yield row, column, write(file)


def _send(settings: Settings) -> Samples:
    with _new_array(settings) as array:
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


def _timed_send(array: Vafs, *flags: str) -> tuple[float, int]:
    stream = array.rack.home / "stream"
    command = ("sh", "-c", '"$@" > "$0"', stream, *array.command("send", "new", *flags))
    seconds, size = seconds_for(lambda: call(*command)), stream.stat().st_size
    stream.unlink()
    if size < BLOCK_BYTES:
        raise Failure(f"a stream of {size} bytes cannot hold what was changed")
    return seconds, size
