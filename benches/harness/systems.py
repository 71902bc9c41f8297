"""The filesystems that are compared, each built on a rack and driven through one interface.

vafs, btrfs and GlusterFS keep 4 data and 2 parity disks. One ext4 disk and mergerfs keep no
redundancy: they show what the machine and FUSE cost by themselves.
"""

import json
import os
import signal
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from .commands import Failure, attempt, call
from .disks import Rack, drop_caches
from .settings import MEMBERS, PARITY, Settings

LOST_MEMBER = 2


class System(ABC):
    """A filesystem, mounted at `top` from `start` until its rack is cleaned up."""

    def __init__(self, rack: Rack, settings: Settings) -> None:
        self.rack, self.settings, self.top = rack, settings, rack.home / "top"

    def start(self) -> Self:
        """Makes the filesystem and mounts it."""
        self.top.mkdir()
        self.format()
        self.rack.cleanup.callback(attempt, "umount", "--lazy", self.top)
        self.mount()
        return self

    def format(self) -> None:
        """Prepares the disks. Most systems lie on ext4 members."""
        self.members = [self.rack.new_member().directory for _ in range(MEMBERS)]

    @abstractmethod
    def mount(self) -> None:
        """Returns once `top` is usable."""

    def unmount(self) -> None:
        """Undoes `mount`."""
        call("umount", self.top)

    def flush(self) -> None:
        """Makes all earlier changes durable.

        The sync is global because a FUSE peer leaves its writes in the members' caches, where a
        `syncfs` of the mount does not reach, and because it drains all disks at the same time.
        """
        os.sync()

    def go_cold(self) -> None:
        """Empties the filesystem's own caches and the kernel's."""
        self.flush()
        self.unmount()
        self.mount()
        drop_caches()


class Redundant(System):
    """A filesystem that outlives a disk."""

    @abstractmethod
    def fail_disk(self) -> None:
        """Takes one disk away, and leaves the filesystem mounted."""


class Ext4(System):
    """A single disk."""

    def format(self) -> None:
        self.disk = self.rack.new_disk()
        self.disk.make_ext4()

    def mount(self) -> None:
        call("mount", "-o", "noatime", self.disk.device, self.top)


class Mergerfs(System):
    """A FUSE union that keeps each file whole on one member."""

    OPTIONS = ("use_ino", "cache.files=auto-full", "category.create=mfs", "minfreespace=10M")

    def mount(self) -> None:
        branches = ":".join(str(member) for member in self.members)
        call("mergerfs", "-o", ",".join(self.OPTIONS), branches, self.top)


class Btrfs(Redundant):
    """RAID6 for data and three copies of metadata, in the kernel."""

    def format(self) -> None:
        self.devices = [self.rack.new_disk().device for _ in range(MEMBERS)]
        self.rack.cleanup.callback(attempt, "btrfs", "device", "scan", "--forget", *self.devices)
        call(
            "mkfs.btrfs", "--quiet", "--force", "--data=raid6", "--metadata=raid1c3", *self.devices
        )

    def mount(self) -> None:
        options = ["noatime", *(f"device={device}" for device in self.devices)]
        if len(self.devices) < MEMBERS:
            options.append("degraded")
        call("mount", "-o", ",".join(options), self.devices[0], self.top)

    def fail_disk(self) -> None:
        self.unmount()
        lost = self.devices.pop()
        call("wipefs", "--all", lost)
        attempt("btrfs", "device", "scan", "--forget", lost)
        self.mount()


class Gluster(Redundant):
    """A dispersed volume. Its servers and client see no network but their own loopback."""

    VOLUME = "bench"

    def format(self) -> None:
        super().format()
        self.namespace, self.state = self.rack.home.name, self.rack.home / "gluster"
        self.state.mkdir()
        call("ip", "netns", "add", self.namespace)
        self.rack.cleanup.callback(self._tear_down)
        self._isolated("ip", "link", "set", "lo", "up")
        # The default socket may be another server's, and a network namespace does not hide it.
        socket = self.state / "glusterd.socket"
        places = {
            "glusterd-sockfile": socket,
            "working-directory": self.state / "work",
            "run-directory": self.state / "run",
            "logging-directory": self.state / "logs",
        }
        options = [f"--xlator-option=*.{name}={path}" for name, path in places.items()]
        self._isolated("glusterd", *options, f"--pid-file={self.state}/pid", self._log("server"))
        volume = (
            "gluster",
            "--mode=script",
            f"--glusterd-sock={socket}",
            self._log("cli"),
            "volume",
        )
        shape = ("disperse", MEMBERS, "redundancy", PARITY)
        bricks = [f"127.0.1.1:{member}/brick" for member in self.members]
        self._isolated(*volume, "create", self.VOLUME, *shape, *bricks, "force")
        self._isolated(*volume, "start", self.VOLUME)

    def mount(self) -> None:
        source = ("--volfile-server=127.0.0.1", f"--volfile-id={self.VOLUME}")
        self._isolated("glusterfs", *source, self._log("client"), self.top)
        # The first request waits until the client has reached the bricks.
        os.listdir(self.top)

    def fail_disk(self) -> None:
        brick = f"{self.members[LOST_MEMBER - 1]}/brick"
        servers = [pid for pid in self._processes() if brick in _arguments(pid)]
        if len(servers) != 1:
            raise Failure(f"expected one server for {brick}, found {len(servers)}")
        os.kill(servers[0], signal.SIGKILL)

    def _log(self, name: str) -> str:
        return f"--log-file={self.state}/{name}.log"

    def _isolated(self, *words: object) -> None:
        # `ip netns exec` would also hide the mount, in a mount namespace.
        call("nsenter", f"--net=/run/netns/{self.namespace}", *words)

    def _processes(self) -> list[int]:
        return [int(pid) for pid in call("ip", "netns", "pids", self.namespace).split()]

    def _tear_down(self) -> None:
        for pid in self._processes():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        attempt("ip", "netns", "delete", self.namespace)


class Vafs(Redundant):
    """vafs with its default options."""

    EXIT_DEGRADED = 3

    def format(self) -> None:
        super().format()
        call(self.settings.vafs, "create", "--parity", PARITY, *self.members)

    def mount(self) -> None:
        call(self.settings.vafs, "mount", *self.members, "--at", self.top)
        status = self.status()
        self.pid: int = status["pid"]
        if status["log"]:
            self.rack.cleanup.callback(Path(status["log"]).unlink, missing_ok=True)
        self.rack.cleanup.callback(self._kill_if_left, self.pid)

    def unmount(self) -> None:
        call(*self.command("unmount"))

    def flush(self) -> None:
        super().flush()
        call(*self.command("sync"))

    def fail_disk(self) -> None:
        call(*self.command("degrade", "--fail", LOST_MEMBER))

    def command(self, *words: object) -> tuple[object, ...]:
        """The command line for a subcommand on this array."""
        return (self.settings.vafs, *words, "--at", self.top)

    def replacement(self, spare: Path) -> tuple[object, ...]:
        """The command line that rebuilds the failed member on `spare`."""
        return self.command("rebuild", "--replace", LOST_MEMBER, "--with", spare)

    def status(self) -> Any:
        """`vafs status --json`, parsed."""
        return json.loads(call(*self.command("status", "--json"), accept=(0, self.EXIT_DEGRADED)))

    def _kill_if_left(self, pid: int) -> None:
        # The id of a daemon that has ended may have gone to another process.
        if str(self.top) in _arguments(pid):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


class VafsOnDevices(Vafs):
    """vafs with no filesystem under it."""

    def format(self) -> None:
        self.members = [self.rack.new_disk().device for _ in range(MEMBERS)]
        call(self.settings.vafs, "create", "--parity", PARITY, *self.members)


def _arguments(pid: int) -> list[str]:
    try:
        return os.fsdecode(Path(f"/proc/{pid}/cmdline").read_bytes()).split("\0")
    except (FileNotFoundError, ProcessLookupError):
        return []


SYSTEMS: dict[str, type[System]] = {
    "vafs": Vafs,
    "btrfs": Btrfs,
    "gluster": Gluster,
    "mergerfs": Mergerfs,
    "ext4": Ext4,
}
