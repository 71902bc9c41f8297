"""Two suites for members on bare devices: beside ext4 members and btrfs, and at their own limits."""

import os
import random
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .commands import call, seconds_for
from .disks import new_rack
from .scale import peak_resident_mib
from .seeking import HEADERS, read_together, touch_memory
from .settings import MEMBERS, MIB, PARITY, Samples, Settings
from .spindles import SeekingRack
from .systems import Btrfs, System, Vafs, VafsOnDevices
from .workloads import LargeFile, Tree

KINDS: dict[str, type[System]] = {"devices": VafsOnDevices, "vafs": Vafs, "btrfs": Btrfs}
UNITS = {
    **dict.fromkeys(("copytree", "rmtree", "create", "remove"), "file/s"),
    "syncwrite": "op/s",
    **dict.fromkeys(("write", "read", "streams"), "MiB/s"),
}
LIMITS = ("ram", "huge", "churn")
FILE_MIB, SMALL_FILES, MANY_FILES = 1024, 2000, 100_000
HUGE_MIB = 16 << 20
# The array that is churned holds 4 GiB, and ten times that passes through it.
CHURNED_MIB, CHURNS, STREAM_MIB = 1024 + 32, 10, 256


@contextmanager
def _seeking_rack(settings: Settings, disk_mib: int | None = None) -> Iterator[SeekingRack]:
    with new_rack() as it:
        disk_mib = disk_mib or it.disk_mib
        yield SeekingRack(it.home, disk_mib, it.cleanup, [], settings.spinning, settings.traces)


def beside_others(settings: Settings) -> Samples:
    """On disks that seek. Each system is built anew in each round."""
    for name in [*KINDS] * settings.rounds:
        with _seeking_rack(settings) as rack:
            system = KINDS[name](rack, settings).start()
            rates = [*_on_small_files(system), *_on_large_files(system)]
            system.unmount()
        yield from ((workload, name, rate) for workload, rate in rates if settings.wants(workload))


def _on_small_files(system: System) -> Iterator[tuple[str, float]]:
    copy, files = system.top / "headers", sum(len(names) for _, _, names in os.walk(HEADERS))
    system.go_cold()
    yield "copytree", files / seconds_for(lambda: call("cp", "-a", HEADERS, copy), system.flush)
    system.go_cold()
    yield "rmtree", files / seconds_for(lambda: call("rm", "-r", copy), system.flush)
    yield from _create_and_remove(system)


def _create_and_remove(system: System) -> Iterator[tuple[str, float]]:
    tree = Tree(system, system.settings.sized(SMALL_FILES))
    for name, work in ("create", tree.create), ("remove", tree.remove):
        system.go_cold()
        yield name, work()


def _on_large_files(system: System) -> Iterator[tuple[str, float]]:
    large = LargeFile(system, system.settings.sized(FILE_MIB))
    films = [LargeFile(system, large.mib // 4, f"film{number}") for number in range(4)]
    for film in films:
        film.write()
    for name, work in (
        ("write", large.write),
        ("read", large.read),
        ("streams", lambda: read_together(films)),
        ("syncwrite", large.write_synchronously),
    ):
        system.go_cold()
        touch_memory(3 * large.mib)
        yield name, work()


def at_limits(settings: Settings) -> Samples:
    """Runs the parts."""
    for _ in range(settings.rounds):
        for name, part in zip(LIMITS, (_in_ram, _huge, _churn), strict=True):
            if settings.wants(name):
                yield from part(settings)


def _in_ram(settings: Settings) -> Samples:
    for column, kind in ("measured", VafsOnDevices), ("reference", Vafs):
        with new_rack() as rack:
            array = kind(rack, settings).start()
            yield from ((name, column, rate) for name, rate in _create_and_remove(array))
            array.unmount()


def _huge(settings: Settings) -> Samples:
    with _seeking_rack(settings, HUGE_MIB) as rack:
        devices = [rack.new_disk().device for _ in range(MEMBERS)]
        words = (settings.vafs, "create", "--parity", PARITY, *devices)
        yield "format", "measured", seconds_for(lambda: call(*words))
    with _seeking_rack(settings, HUGE_MIB) as rack:
        array = VafsOnDevices(rack, settings).start()
        array.unmount()
        yield "mount", "measured", seconds_for(array.mount)
        array.unmount()
    yield from (("format", "reference", 2), ("mount", "reference", 2))
    peaks = [_peak_mib(kind, settings) for kind in (VafsOnDevices, Vafs)]
    yield from (
        ("memory", "measured", (peaks[0] - peaks[1]) / MEMBERS),
        ("memory", "reference", 32),
    )


def _peak_mib(kind: type[Vafs], settings: Settings) -> float:
    """Of a daemon that has made and scrubbed many files. ext4 keeps its own memory elsewhere."""
    with new_rack(disk_mib=HUGE_MIB if kind is VafsOnDevices else 4096) as rack:
        array = kind(rack, settings).start()
        Tree(array, settings.sized(MANY_FILES)).create()
        call(*array.command("scrub"))
        peak = peak_resident_mib(array)
        array.unmount()
    return peak


def _churn(settings: Settings) -> Samples:
    """The churn itself runs without seeks, and the images are then read as disks that seek."""
    with _seeking_rack(settings, settings.sized(CHURNED_MIB)) as rack:
        array = VafsOnDevices(rack, settings).start()
        fresh = _stream(array)
        array.unmount()
        seeking, images = array.members, [disk.directory.with_suffix(".img") for disk in rack.disks]
        array.members = [rack.attach(image) for image in images]
        array.mount()
        _replace_files_at_random(array)
        array.unmount()
        array.members = seeking
        array.mount()
        yield from (("churn", "measured", _stream(array)), ("churn", "reference", fresh))
        array.flush()
        call(*array.command("scrub"))
        yield from (("compacted", "measured", _stream(array)), ("compacted", "reference", fresh))
        array.unmount()


def _stream(array: Vafs) -> float:
    file = LargeFile(array, array.settings.sized(STREAM_MIB))
    file.write()
    array.go_cold()
    touch_memory(3 * file.mib)
    rate = file.read()
    file.path.unlink()
    return rate


def _replace_files_at_random(array: Vafs) -> None:
    """Keeps it nine tenths full of files from 4 KiB to 64 MiB, as many of each order of size."""
    rng, total_bytes = random.Random(1), array.status()["total_bytes"]
    noise, written_bytes = memoryview(rng.randbytes(64 * MIB)), 0
    paths: list[Path] = []
    while written_bytes < CHURNS * total_bytes:
        size_bytes = int(2 ** rng.uniform(12, 26))
        while shutil.disk_usage(array.top).free - size_bytes < total_bytes / 10:
            paths.pop(rng.randrange(len(paths))).unlink()
        paths.append(array.top / str(written_bytes))
        paths[-1].write_bytes(noise[:size_bytes])
        written_bytes += size_bytes
