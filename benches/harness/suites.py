"""The suites: how each is run, what its rows mean, and the ratios that vafs aims for."""

from collections.abc import Callable
from dataclasses import dataclass

from . import coding, comparison, devices, scale, seeking, snapshots, upkeep, volumes
from .settings import CAP_MIB_PER_SECOND, DATA, PARITY, Samples, Settings
from .systems import SYSTEMS


@dataclass(frozen=True)
class Target:
    """A bound on a row's first figure, divided by the one in column `against`."""

    against: str
    bound: float
    is_ceiling: bool = False
    # The divisor's row, where it is another one.
    in_row: str | None = None

    def is_met_by(self, ratio: float) -> bool:
        """Whether the ratio is on the right side of the bound."""
        return ratio <= self.bound if self.is_ceiling else ratio >= self.bound


@dataclass(frozen=True)
class Row:
    """A line of a suite's table."""

    label: str
    targets: tuple[Target, ...] = ()


@dataclass(frozen=True)
class Suite:
    """A group of measurements with one table. The first column is the one that is judged."""

    title: str
    measure: Callable[[Settings], Samples]
    parts: tuple[str, ...]
    columns: tuple[str, ...]
    rows: dict[str, Row]


def _workloads(**targets: tuple[Target, ...]) -> dict[str, Row]:
    return {name: Row(f"{name}, {comparison.UNITS[name]}", its) for name, its in targets.items()}


def _times(**bounds: float) -> tuple[Target, ...]:
    return tuple(Target(system, bound) for system, bound in bounds.items())


def _at_least(bound: float, label: str) -> Row:
    return Row(label, (Target("reference", bound),))


def _at_most(bound: float, label: str) -> Row:
    return Row(label, (Target("reference", bound, is_ceiling=True),))


_SHAPE = f"{DATA}+{PARITY}"
_CAPS = f"disks capped at {CAP_MIB_PER_SECOND} MiB/s"
_GROWTH = f"at {scale.MANY:,} against {scale.FEW:,}"
_PAIR = ("measured", "reference")

_SEEKING_TARGETS = {
    **dict.fromkeys(("copytree", "du", "tar"), _times(btrfs=1)),
    "randread16": _times(btrfs=0.9),
}
_SEEKING = {
    name: Row(f"{name}, {unit}", _SEEKING_TARGETS.get(name, ()))
    for name, unit in seeking.UNITS.items()
}
_CAPPED = _workloads(
    write=_times(ext4=3.7),
    read=_times(ext4=5.4),
    degraded=(Target("ext4", 4.0, in_row="read"),),
)
_PEERS = _workloads(
    write=_times(btrfs=1.0, gluster=3),
    read=_times(mergerfs=1.5, gluster=3),
    degraded=(Target("vafs", 0.8, in_row="read"), *_times(btrfs=3)),
    randread=_times(mergerfs=0.9, gluster=2),
    randwrite=_times(btrfs=0.5, gluster=5),
    syncwrite=_times(btrfs=0.75, gluster=2),
    create=_times(mergerfs=0.6, gluster=10),
    stat=_times(mergerfs=2),
    readsmall=_times(mergerfs=0.6, gluster=10),
    remove=_times(mergerfs=0.6, gluster=10),
)
_CODING = {
    case: Row(f"{case}, GB/s", (Target("ISA-L", 1),))
    for job in ("encode", "reconstruct")
    for shape in ("4+2", "8+3")
    for case in (f"{job} {shape}, {kib} KiB shards" for kib in (64, 4))
}
_UPKEEP = {
    "rebuild": _at_least(0.8, "rebuild, MiB/s to the new disk, against its cap"),
    "reader in rebuild": _at_least(0.5, "reader during a rebuild, MiB/s, against degraded"),
    "rebuild with reader": Row("rebuild beside that reader, MiB/s to the new disk"),
    "restripe": _at_least(0.7, "restripe onto a seventh disk, MiB/s, against what the caps allow"),
    "reader in restripe": _at_least(0.5, "reader during a restripe, MiB/s, against undisturbed"),
    "restripe with reader": Row("restripe beside that reader, MiB/s to the new disk"),
    "stream to members": _at_most(1.05, "MiB that a stream writes to the members, against N/K"),
    "stream to disks": _at_most(1.05, "MiB that reach the disks, with ext4's own, against N/K"),
}
_SCALE = {
    "stream memory": _at_most(1, "peak resident MiB in a 20 GiB stream, against the allowance"),
    "million memory": _at_most(1, "peak resident MiB with a million files, against the allowance"),
    "million mount": _at_most(1.3, "mount, ms with a million files against none"),
    "lookup": _at_most(3, "lookup, µs among two million names against 20,000"),
    "first lookup": Row("the first lookup there after a mount, ms"),
    "lookup memory": _at_most(1, "peak resident MiB with those names, against the allowance"),
    "mount": _at_most(1.3, f"mount, ms {_GROWTH} files"),
    **{job: _at_most(1.3, f"{job}, µs a file {_GROWTH}") for job in ("create", "scrub", "rebuild")},
    **{
        f"{step} entry": _at_most(1.5, f"{step} in one directory, µs an entry {_GROWTH}")
        for step in ("create", "list", "stat", "remove")
    },
}

_AFTER = f"with {snapshots.SNAPSHOTS:,} snapshots against none"
_AMONG = f"among {snapshots.MANY_FILES:,} files against {snapshots.FEW_FILES:,}"
_SENT = f"after 1% of {snapshots.SENT_FILES:,} files changed, against the whole"
_SNAPSHOTS = {
    "take": _at_most(2, f"taking one, ms {_AMONG}"),
    "take first": _at_most(2, "the array's first, ms"),
    "take space": Row("what that takes on all members, KiB"),
    "read": _at_least(0.95, f"read, MiB/s {_AFTER}"),
    "readsmall": _at_least(0.95, "readsmall, file/s"),
    "overwrite": _at_least(0.4, "first overwrite in order, MiB/s"),
    "randwrite": _at_least(0.4, "first overwrites at random, 4 KiB/s"),
    "syncwrite": _at_least(0.4, "the same with an fsync after each, 4 KiB/s"),
    "send time": _at_most(0.05, f"send, ms {_SENT}"),
    "send bytes": _at_most(0.05, "its stream, MiB"),
}

_VOLUMES = {
    "mount": _at_most(2, f"mount, ms with {volumes.VOLUMES:,} volumes against none"),
    "write": _at_least(0.95, "write, MiB/s in a volume against outside"),
    "randwrite": _at_least(0.95, "randwrite, op/s"),
    "create": _at_least(0.95, "create, file/s"),
}

_DEVICES = {
    name: Row(f"{name}, {unit}", _times(vafs=1) if unit == "MiB/s" else _times(btrfs=1))
    for name, unit in devices.UNITS.items()
}
_DEVICE_LIMITS = {
    "create": _at_least(1.4, "create in RAM, file/s against ext4 members"),
    "remove": _at_least(1.4, "remove in RAM, file/s"),
    "format": _at_most(1, "`create` on 16 TiB disks that seek, s against the allowance"),
    "mount": _at_most(1, "`mount` there, s"),
    "memory": _at_most(1, "peak MiB for each such member, beyond ext4 members"),
    "churn": _at_least(0.8, "a new stream after churn at 90% full, read MiB/s against at first"),
    "compacted": _at_least(0.8, "a new stream after a scrub has compacted that array"),
}

SUITES = {
    "seeking": Suite(
        f"{_SHAPE} on disks that seek", seeking.seeking, (*_SEEKING,), (*SYSTEMS,), _SEEKING
    ),
    "capped": Suite(f"{_SHAPE} on {_CAPS}", comparison.capped, (*_CAPPED,), (*SYSTEMS,), _CAPPED),
    "peers": Suite(f"{_SHAPE} on disks in RAM", comparison.peers, (*_PEERS,), (*SYSTEMS,), _PEERS),
    "coding": Suite("Parity on one core", coding.coding, (), ("vafs", "ISA-L"), _CODING),
    "upkeep": Suite(
        f"Jobs on {_CAPS}, and bytes written", upkeep.upkeep, upkeep.PARTS, _PAIR, _UPKEEP
    ),
    "scale": Suite("Memory, and costs as files multiply", scale.scale, scale.PARTS, _PAIR, _SCALE),
    "snapshots": Suite("Snapshots", snapshots.snapshots, snapshots.PARTS, _PAIR, _SNAPSHOTS),
    "volumes": Suite("Volumes", volumes.volumes, volumes.PARTS, _PAIR, _VOLUMES),
    "devices": Suite(
        "Members on devices", devices.beside_others, (*_DEVICES,), (*devices.KINDS,), _DEVICES
    ),
    "device-limits": Suite(
        "Devices in RAM, huge and churned", devices.at_limits, devices.LIMITS, _PAIR, _DEVICE_LIMITS
    ),
}
