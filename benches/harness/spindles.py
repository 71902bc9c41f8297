"""A rack whose disks seek: each image lies behind the model in benches/spindle."""

import os
import time
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from .commands import Failure, attempt, call, started
from .disks import Disk, Rack
from .settings import CHECKOUT, MIB

POLL_SECONDS = 0.01
START_SECONDS = 10


@dataclass(frozen=True)
class Counts:
    """What one disk has done so far."""

    seeks: int
    flushes: int


@cache
def _model() -> Path:
    where = (f"--manifest-path={CHECKOUT}/Cargo.toml", f"--target-dir={CHECKOUT}/target")
    call("cargo", "build", "--release", "--bin=spindle", *where)
    return CHECKOUT / "target/release/spindle"


@dataclass
class SeekingRack(Rack):
    """Its disks transfer at one rate, and a seek costs as much as 1.2 MiB of that."""

    mib_per_second: int
    # Each disk writes a line for every request to a file here.
    traces: Path | None
    platters: list[Path] = field(default_factory=list)

    def new_disk(self) -> Disk:
        """A blank disk."""
        directory = self.home / f"disk{len(self.disks) + 1}"
        image, platter = directory.with_suffix(".img"), directory.with_suffix(".platter")
        for file in (image, platter):
            file.touch()
        os.truncate(image, self.disk_mib * MIB)
        trace = [self.traces / f"{directory.name}.trace"] if self.traces else []
        model = self.cleanup.enter_context(
            started(_model(), image, platter, self.mib_per_second, *trace)
        )
        self.cleanup.callback(attempt, "umount", "--lazy", platter)
        deadline = time.monotonic() + START_SECONDS
        while platter.stat().st_size == 0:
            if model.poll() is not None or time.monotonic() > deadline:
                raise Failure(f"the model of a disk did not mount at {platter}")
            time.sleep(POLL_SECONDS)
        device = call("losetup", "--show", "--find", "--direct-io=on", platter).strip()
        self.cleanup.callback(attempt, "losetup", "--detach", device)
        self.platters.append(platter)
        self.disks.append(Disk(Path(device), directory))
        return self.disks[-1]

    def counts(self) -> list[Counts]:
        """For each disk."""
        return [Counts(*map(int, os.getxattr(it, "user.counts").split())) for it in self.platters]
