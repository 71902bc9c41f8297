"""The `seeking` suite: what a server does all day, on disks that seek.

Each workload starts from cold caches. The seeks and flushes of each disk go to standard error.
"""

import mmap
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from .commands import call, finish, seconds_for, started
from .disks import new_rack
from .settings import DATA, MIB, Samples, Settings
from .spindles import Counts, SeekingRack
from .systems import LOST_MEMBER, SYSTEMS, Btrfs, Redundant, System, Vafs
from .workloads import BLOCK_BYTES, LargeFile

TREE_WORKLOADS = ("copytree", "du", "tar", "scrubtree", "rebuildtree")
UNITS = {
    **dict.fromkeys(("write", "read", "degraded", "streams", "rebuild"), "MiB/s"),
    "randread16": "op/s",
    **dict.fromkeys((*TREE_WORKLOADS, "busysave"), "file/s"),
    "busycopy": "MiB/s",
}
FILE_MIB = 1024
READERS = 4
RANDOM_READERS = 16
HEADERS = Path("/usr/include")

Rates = Iterator[tuple[str, float]]


def seeking(settings: Settings) -> Samples:
    """Builds each system anew in each round."""
    for name in settings.systems * settings.rounds:
        with new_rack() as plain:
            rack = SeekingRack(
                plain.home, plain.disk_mib, plain.cleanup, [], settings.spinning, settings.traces
            )
            system = SYSTEMS[name](rack, settings).start()
            run = _Run(system, rack, settings.sized(FILE_MIB))
            rates = [*run.on_a_tree(), *run.on_large_files()]
            system.unmount()
        yield from ((workload, name, rate) for workload, rate in rates if settings.wants(workload))


@dataclass(frozen=True)
class _Run:
    system: System
    rack: SeekingRack
    mib: int

    def on_a_tree(self) -> Rates:
        """A real tree: the headers of the kernel and the libraries."""
        system, tree = self.system, self.system.top / "headers"
        if not self._wants(*TREE_WORKLOADS):
            return
        files = sum(len(names) for _, _, names in os.walk(HEADERS))

        def timed(*words: object) -> Callable[[], float]:
            return lambda: files / seconds_for(lambda: call(*words), system.flush)

        yield self._cold("copytree", timed("cp", "-a", HEADERS, tree))
        if self._wants("du"):
            yield self._cold("du", timed("du", "-s", tree))
        if self._wants("tar"):
            # tar reads nothing if it sees that it writes to /dev/null.
            yield self._cold("tar", timed("sh", "-c", 'tar -c --sort=name "$0" | wc -c', tree))
        if self._wants("scrubtree") and isinstance(system, Btrfs):
            yield self._cold("scrubtree", timed("btrfs", "scrub", "start", "-B", system.top))
        if self._wants("scrubtree") and isinstance(system, Vafs):
            yield self._cold("scrubtree", timed(*system.command("scrub")))
        if self._wants("rebuildtree") and isinstance(system, Vafs):
            _blank_a_disk(system)
            yield self._cold("rebuildtree", timed(*system.command("rebuild")))
        call("rm", "-r", tree)

    def on_large_files(self) -> Rates:
        """Last comes the loss of a disk, which not every system gets over."""
        system, large = self.system, LargeFile(self.system, self.mib)
        if self._wants("write", "read", "rebuild", "randread16", "degraded"):
            yield self._cold("write", large.write)
        if self._wants("read"):
            yield self._cold("read", large.read)
        if self._wants("rebuild") and isinstance(system, Vafs):
            _blank_a_disk(system)
            rebuild = system.command("rebuild")
            yield self._cold(
                "rebuild", lambda: self.mib / DATA / seconds_for(lambda: call(*rebuild))
            )
        if self._wants("randread16"):
            yield self._cold("randread16", lambda: large.read_randomly(RANDOM_READERS))
        if self._wants("streams"):
            yield self._streams()
        if self._wants("busysave", "busycopy"):
            yield from self._save_beside_a_copy()
        if self._wants("degraded") and isinstance(system, Redundant):
            system.fail_disk()
            yield self._cold("degraded", large.read)

    def _streams(self) -> tuple[str, float]:
        files = [LargeFile(self.system, self.mib // READERS, f"film{n}") for n in range(READERS)]
        for file in files:
            file.write()
        rate = self._cold("streams", lambda: read_together(files))
        for file in files:
            file.path.unlink()
        return rate

    def _save_beside_a_copy(self) -> Rates:
        """An editor saves a small file over and over, while a large one is copied in."""
        copy, saves = self.system.top / "copy", 0

        def save_until_copied() -> float:
            nonlocal saves
            words = ("if=/dev/zero", f"of={copy}", "bs=1M", f"count={self.mib}", "conv=fsync")
            with started("dd", *words) as copying:
                began = time.perf_counter()
                while copying.poll() is None:
                    with (self.system.top / "note").open("wb", buffering=0) as note:
                        note.write(bytes(BLOCK_BYTES))
                        os.fsync(note.fileno())
                    saves += 1
                seconds = time.perf_counter() - began
                finish(copying)
            return self.mib / seconds

        name, rate = self._cold("busycopy", save_until_copied)
        copy.unlink()
        yield name, rate
        yield "busysave", saves * rate / self.mib

    def _wants(self, *workloads: str) -> bool:
        return any(map(self.system.settings.wants, workloads))

    def _cold(self, workload: str, measure: Callable[[], float]) -> tuple[str, float]:
        self.system.go_cold()
        if workload not in TREE_WORKLOADS:
            touch_memory(3 * self.mib)
        before, began = self.rack.counts(), time.time()
        rate = measure()
        done = [
            Counts(now.seeks - then.seeks, now.flushes - then.flushes)
            for now, then in zip(self.rack.counts(), before, strict=True)
        ]
        seeks, flushes = [it.seeks for it in done], [it.flushes for it in done]
        span = f" from {began:.3f} to {time.time():.3f}" if self.rack.traces else ""
        print(f"seeking: {workload}{span}: seeks {seeks}, flushes {flushes}", file=sys.stderr)
        return workload, rate


def read_together(files: list[LargeFile]) -> float:
    """The MiB a second of one reader for each file."""

    def read(file: LargeFile) -> None:
        call("dd", f"if={file.path}", "of=/dev/null", "bs=1M")

    with ThreadPoolExecutor(len(files)) as pool:
        return sum(it.mib for it in files) / seconds_for(lambda: list(pool.map(read, files)))


def touch_memory(mib: int) -> None:
    """A hypervisor may take back memory that lies free, and is slower than the disks to return it.

    The images and the page cache are about to need this much.
    """
    mmap.mmap(-1, mib * MIB, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


def _blank_a_disk(array: Vafs) -> None:
    array.fail_disk()
    array.unmount()
    call("find", array.members[LOST_MEMBER - 1], "-mindepth", 1, "-delete")
    array.mount()
