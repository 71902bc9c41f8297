"""The `scale` suite: the daemon's memory under large loads, and costs as the files multiply.

The parts that measure memory outgrow RAM, so their disks lie under `--scratch`, and they run once. The
others compare two arrays that differ only in their number of files.
"""

import os
import random
import statistics
from collections.abc import Iterator
from pathlib import Path

from .commands import Failure, call, seconds_for
from .disks import DISK_MIB, drop_caches, new_rack
from .settings import DATA, MEMBERS, MIB, PARITY, Samples, Settings
from .systems import Vafs
from .workloads import BLOCK_BYTES, LargeFile, Tree

PARTS = ("files", "directory", "stream", "million", "lookup")
STREAM_MIB = 20 << 10
MILLION, MANY, FEW = 1_000_000, 200_000, 20_000
NAMES, LOOKUPS = 2_000_000, 2000
# Below ext4's limit of 65,000 links.
NAMES_PER_FILE = 50_000
FILE_BYTES = 1024

MOUNTS = 9
# The default cache, and what the daemon may take beyond it.
ALLOWED_MIB, ALLOWED_BYTES_PER_INODE = 256 + 64, 300
# mkfs.ext4 makes one inode for each 16 KiB.
DISK_BYTES_PER_FILE = 32 << 10

Costs = Iterator[tuple[str, float]]


def scale(settings: Settings) -> Samples:
    """Runs the parts, the quick ones first."""
    disk_mib = _disk_mib(settings.sized(MANY))
    for part, costs in [("files", _tree_costs), ("directory", _directory_costs)] * settings.rounds:
        for column, files in (
            [("reference", FEW), ("measured", MANY)] if settings.wants(part) else []
        ):
            with new_rack(disk_mib=disk_mib) as rack:
                array = Vafs(rack, settings).start()
                yield from (
                    (row, column, cost) for row, cost in costs(array, settings.sized(files))
                )
                array.unmount()
    if settings.wants("stream"):
        yield from _stream(settings)
    if settings.wants("million"):
        yield from _million(settings)
    if settings.wants("lookup"):
        yield from _lookup(settings)


def _tree_costs(array: Vafs, files: int) -> Costs:
    def microseconds_per_file(*command: object) -> float:
        array.go_cold()
        return seconds_for(lambda: call(*command)) / files * 1e6

    array.go_cold()
    yield "create", 1e6 / Tree(array, files, FILE_BYTES).create()
    yield "mount", _mount_milliseconds(array)
    yield "scrub", microseconds_per_file(*array.command("scrub"))
    array.fail_disk()
    yield "rebuild", microseconds_per_file(*array.replacement(array.rack.new_member().directory))


def _directory_costs(array: Vafs, files: int) -> Costs:
    tree = Tree(array, files, file_bytes=0, per_directory=files)

    def list_names() -> float:
        names: list[str] = []
        seconds = seconds_for(lambda: names.extend(os.listdir(tree.file(0).parent)))
        if sorted(names) != sorted(tree.file(number).name for number in range(files)):
            raise Failure(f"a directory of {files} entries was listed wrongly")
        return files / seconds

    steps = {"create": tree.create, "list": list_names, "stat": tree.stat, "remove": tree.remove}
    for name, step in steps.items():
        array.go_cold()
        yield f"{name} entry", 1e6 / step()


def _stream(settings: Settings) -> Samples:
    mib = settings.sized(STREAM_MIB)
    with new_rack(settings.scratch, DISK_MIB + mib // 2, needs_mib=mib * MEMBERS // DATA) as rack:
        array = Vafs(rack, settings).start()
        file = LargeFile(array, mib)
        file.write()
        drop_caches()
        file.read()
        yield "stream memory", "measured", peak_resident_mib(array)
        yield "stream memory", "reference", ALLOWED_MIB
        array.unmount()


def _million(settings: Settings) -> Samples:
    files = settings.sized(MILLION)
    needs_mib = files * (PARITY + 2) * BLOCK_BYTES // MIB
    with new_rack(settings.scratch, _disk_mib(files), needs_mib) as rack:
        array = Vafs(rack, settings).start()
        yield "million mount", "reference", _mount_milliseconds(array)
        # A stream and then a full cache come first, so that what they leave behind counts too.
        file = LargeFile(array, 4 * ALLOWED_MIB)
        file.write()
        file.read_scattered()
        tree = Tree(array, files, FILE_BYTES)
        tree.create()
        held = _fuse_inodes()
        drop_caches()
        tree.stat()
        # The kernel's count is of all FUSE mounts, so others must not raise the allowance.
        held = min(max(held, _fuse_inodes()), files + files // tree.per_directory)
        yield "million memory", "measured", peak_resident_mib(array)
        yield "million memory", "reference", ALLOWED_MIB + held * ALLOWED_BYTES_PER_INODE / MIB
        yield "million mount", "measured", _mount_milliseconds(array)
        array.unmount()


def _lookup(settings: Settings) -> Samples:
    names = settings.sized(NAMES)
    with new_rack(settings.scratch, needs_mib=names * MEMBERS * 200 // MIB) as rack:
        array = Vafs(rack, settings).start()
        sizes = {"reference": settings.sized(FEW), "measured": names}
        for column, size in sizes.items():
            _fill_with_links(array.top / column, size)
        peak_mib = peak_resident_mib(array)
        for column, size in sizes.items():
            array.go_cold()
            numbers = random.Random(1).sample(range(size), min(LOOKUPS, size))
            paths = [array.top / column / f"name{number}" for number in numbers]
            first, *others = (seconds_for(path.stat) for path in paths)
            yield "first lookup", column, first * 1000
            yield "lookup", column, statistics.mean(others) * 1e6
        if len(os.listdir(array.top / "measured")) != names:
            raise Failure(f"a directory of {names} entries was listed wrongly")
        yield "lookup memory", "measured", max(peak_mib, peak_resident_mib(array))
        yield "lookup memory", "reference", ALLOWED_MIB
        array.unmount()


def _fill_with_links(directory: Path, names: int) -> None:
    """Makes names for a few files, so that a lookup measures the directory and little else."""
    directory.mkdir()
    for number in range(names):
        name, first = f"name{number}", f"name{number - number % NAMES_PER_FILE}"
        if name == first:
            (directory / name).touch()
        else:
            (directory / name).hardlink_to(directory / first)


def _disk_mib(files: int) -> int:
    return DISK_MIB + files * DISK_BYTES_PER_FILE // MIB


def _mount_milliseconds(array: Vafs) -> float:
    """The median time from cold caches until the array answers."""
    times = []
    for _ in range(MOUNTS):
        array.unmount()
        drop_caches()
        times.append(seconds_for(array.mount) * 1000)
    return statistics.median(times)


def peak_resident_mib(array: Vafs) -> float:
    return _number_after("VmHWM:", Path(f"/proc/{array.pid}/status")) / 1024


def _fuse_inodes() -> int:
    return _number_after("fuse_inode", Path("/proc/slabinfo"))


def _number_after(label: str, table: Path) -> int:
    words = table.read_text().split()
    if label not in words:
        raise Failure(f"{table} has no {label}")
    return int(words[words.index(label) + 1])
