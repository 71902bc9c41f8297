"""What is done to a mounted filesystem. Each workload returns a rate.

A workload that changes anything is timed until the change is durable.
"""

import json
import os
from dataclasses import dataclass
from pathlib import Path

from .commands import call, seconds_for
from .settings import MIB
from .systems import System

BLOCK_BYTES = 4096
SCATTERED_BYTES = 64 << 10
RANDOM_MILLISECONDS = 4000
FILES_PER_DIRECTORY = 100


@dataclass(frozen=True)
class LargeFile:
    """One file, driven by a single fio job. Rates are in MiB or in 4 KiB requests a second."""

    system: System
    mib: int
    name: str = "large"

    @property
    def path(self) -> Path:
        """Where it is."""
        return self.system.top / self.name

    def write(self) -> float:
        """Writes it from start to end."""
        return self._requests_per_second("write", MIB, "--end_fsync=1")

    def read(self) -> float:
        """Reads it from start to end."""
        return self._requests_per_second("read", MIB)

    def read_randomly(self, readers: int = 1) -> float:
        """Reads blocks in random order."""
        return self._random("randread", f"--numjobs={readers}", "--group_reporting")

    def read_scattered(self) -> float:
        """Reads all of it in random order, in pieces that a filesystem will want to cache."""
        return self._requests_per_second("randread", SCATTERED_BYTES)

    def write_randomly(self) -> float:
        """Overwrites blocks in random order, with one fsync at the end."""
        return self._random("randwrite", "--end_fsync=1")

    def write_synchronously(self) -> float:
        """Overwrites blocks in random order, with an fsync after each."""
        return self._random("randwrite", "--fsync=1")

    def _random(self, pattern: str, *options: str) -> float:
        runtime = f"--runtime={self.system.settings.sized(RANDOM_MILLISECONDS)}ms"
        return self._requests_per_second(pattern, BLOCK_BYTES, runtime, *options)

    def _requests_per_second(self, pattern: str, request_bytes: int, *options: str) -> float:
        target = (f"--name={self.name}", f"--filename={self.path}", f"--size={self.mib}M")
        access = (f"--rw={pattern}", f"--bs={request_bytes}", "--fallocate=none", *options)
        output = call("fio", "--output-format=json", *target, *access)
        flush_seconds = seconds_for(self.system.flush)
        # fio may put notes before the JSON.
        job = json.loads(output[output.index("{") :])["jobs"][0][pattern.removeprefix("rand")]
        return float(job["io_bytes"] / request_bytes / (job["runtime"] / 1000 + flush_seconds))


@dataclass(frozen=True)
class Tree:
    """Many equal files in directories of equal size. Rates are in files a second."""

    system: System
    files: int
    file_bytes: int = BLOCK_BYTES
    per_directory: int = FILES_PER_DIRECTORY
    name: str = "tree"

    @property
    def path(self) -> Path:
        """The directory above all the others."""
        return self.system.top / self.name

    def file(self, number: int) -> Path:
        """Where a file is."""
        return self.path / f"dir{number // self.per_directory}" / f"file{number}"

    def create(self) -> float:
        """Makes the directories and writes the files."""
        return self.files / seconds_for(self._write_all, self.system.flush)

    def stat(self) -> float:
        """Lists every file with its attributes."""
        return self.files / seconds_for(lambda: call("ls", "-lR", self.path))

    def read(self) -> float:
        """Reads every file."""
        paths = map(self.file, range(self.files))
        return self.files / seconds_for(lambda: [path.read_bytes() for path in paths])

    def remove(self) -> float:
        """Deletes the whole tree."""
        return self.files / seconds_for(lambda: call("rm", "-r", self.path), self.system.flush)

    def _write_all(self) -> None:
        contents = os.urandom(self.file_bytes)
        for number in range(self.files):
            path = self.file(number)
            if number % self.per_directory == 0:
                path.parent.mkdir(parents=True)
            path.write_bytes(contents)
