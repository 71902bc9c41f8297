"""The `peers` and `capped` suites: the same workloads on every system, each from cold caches.

A round builds each system anew in turn, so that a drift in the machine's speed touches all.
"""

from contextlib import nullcontext

from .disks import new_rack
from .settings import CAP_MIB_PER_SECOND, Samples, Settings
from .systems import SYSTEMS, Redundant, System
from .workloads import LargeFile, Tree

UNITS = {
    **dict.fromkeys(("write", "read", "degraded"), "MiB/s"),
    **dict.fromkeys(("randread", "randwrite", "syncwrite"), "op/s"),
    **dict.fromkeys(("create", "stat", "readsmall", "remove"), "file/s"),
}
STREAMING = ("write", "read", "degraded")
SMALL_FILES = 2000


def peers(settings: Settings) -> Samples:
    """Disks in RAM at full speed, so that a figure is a cost in CPU."""
    return _compare(settings, tuple(UNITS), file_mib=1024, is_capped=False)


def capped(settings: Settings) -> Samples:
    """Slow disks, so that a figure tells how well a system keeps them all busy."""
    return _compare(settings, STREAMING, file_mib=512, is_capped=True)


def _compare(
    settings: Settings, offered: tuple[str, ...], file_mib: int, is_capped: bool
) -> Samples:
    wanted = set(filter(settings.wants, offered))
    for name in settings.systems * settings.rounds if wanted else []:
        with new_rack() as rack:
            system = SYSTEMS[name](rack, settings).start()
            with rack.capped(CAP_MIB_PER_SECOND) if is_capped else nullcontext():
                rates = _exercise(system, wanted, settings.sized(file_mib))
            system.unmount()
        yield from ((workload, name, rates[workload]) for workload in offered if workload in rates)


def _exercise(system: System, wanted: set[str], file_mib: int) -> dict[str, float]:
    large, tree = LargeFile(system, file_mib), Tree(system, system.settings.sized(SMALL_FILES))
    steps = {
        "write": large.write,
        "read": large.read,
        "randread": large.read_randomly,
        "randwrite": large.write_randomly,
        "syncwrite": large.write_synchronously,
        "create": tree.create,
        "stat": tree.stat,
        "readsmall": tree.read,
        "remove": tree.remove,
    }
    makers = {"create" if UNITS[workload] == "file/s" else "write" for workload in wanted}
    rates = {}
    for workload, step in steps.items():
        if workload in wanted | makers:
            system.go_cold()
            rates[workload] = step()
    if "degraded" in wanted and isinstance(system, Redundant):
        # Overwrites scatter a file on a copy-on-write system, which is not what this row is about.
        large.path.unlink()
        large.write()
        system.fail_disk()
        system.go_cold()
        rates["degraded"] = large.read()
    return rates
