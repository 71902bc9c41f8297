"""Scratch disks: loop devices over sparse images, with an optional cap on their speed.

Whatever is made here is noted in the rack's `cleanup` stack, by device or path, and is undone
in reverse order however the benchmark ends.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .commands import Failure, attempt, call
from .settings import MIB

RAM = Path("/dev/shm")
DISK_MIB = 3072
BLKIO = Path("/sys/fs/cgroup/blkio")
SECTOR_BYTES = 512


@dataclass(frozen=True)
class Disk:
    """One loop device, and the directory where it is mounted if it becomes a member."""

    device: Path
    directory: Path

    def make_ext4(self, *options: str) -> None:
        """Formats it in full, so that no background initialisation runs during a measurement."""
        eager = "lazy_itable_init=0,lazy_journal_init=0"
        call("mkfs.ext4", "-q", "-F", *options, "-E", eager, self.device)

    def limit(self, bytes_per_second: int) -> None:
        """Caps reads and writes, each on its own. Zero means no cap."""
        number = self._attribute("dev").strip()
        for rules in ("blkio.throttle.read_bps_device", "blkio.throttle.write_bps_device"):
            (BLKIO / rules).write_text(f"{number} {bytes_per_second}")

    def written_bytes(self) -> int:
        """The kernel's count, which takes in the member filesystem's own journal."""
        return int(self._attribute("stat").split()[6]) * SECTOR_BYTES

    def _attribute(self, name: str) -> str:
        return Path("/sys/block", self.device.name, name).read_text()


@dataclass
class Rack:
    """A scratch directory and the disks whose images are in it."""

    home: Path
    disk_mib: int
    cleanup: ExitStack
    disks: list[Disk]

    def new_disk(self) -> Disk:
        """A blank disk."""
        directory = self.home / f"disk{len(self.disks) + 1}"
        image = directory.with_suffix(".img")
        image.touch()
        os.truncate(image, self.disk_mib * MIB)
        self.disks.append(Disk(self.attach(image), directory))
        return self.disks[-1]

    def attach(self, image: Path) -> Path:
        """A loop device for an image."""
        device = Path(call("losetup", "--show", "--find", image).strip())
        self.cleanup.callback(attempt, "losetup", "--detach", device)
        return device

    def new_member(self) -> Disk:
        """A disk with an empty ext4 mounted at its directory."""
        disk = self.new_disk()
        disk.make_ext4("-m", "0")
        disk.directory.mkdir()
        self.cleanup.callback(attempt, "umount", "--lazy", disk.directory)
        call("mount", "-o", "noatime", disk.device, disk.directory)
        return disk

    @contextmanager
    def capped(self, mib_per_second: int) -> Iterator[None]:
        """Holds every disk to this rate for the length of the block."""
        if not BLKIO.is_dir():
            raise Failure(f"capping disks needs the cgroup v1 blkio controller at {BLKIO}")
        with ExitStack() as caps:
            for disk in self.disks:
                caps.callback(disk.limit, 0)
                disk.limit(mib_per_second * MIB)
            yield


@contextmanager
def new_rack(parent: Path = RAM, disk_mib: int = DISK_MIB, needs_mib: int = 0) -> Iterator[Rack]:
    """An empty rack under `parent`, which must have `needs_mib` free for the images to grow."""
    if os.geteuid() != 0:
        raise Failure("this suite makes loop devices and mounts them; run it as root")
    if shutil.disk_usage(parent).free < needs_mib * MIB:
        raise Failure(f"{parent} needs {needs_mib} MiB free; see --scratch and --shrink")
    with ExitStack() as cleanup:
        home = Path(tempfile.mkdtemp(prefix="vafs-bench-", dir=parent))
        cleanup.callback(shutil.rmtree, home, ignore_errors=True)
        yield Rack(home, disk_mib, cleanup, [])


def drop_caches() -> None:
    """Makes the kernel forget clean pages, names and inodes."""
    Path("/proc/sys/vm/drop_caches").write_text("3")
