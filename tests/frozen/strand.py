#!/usr/bin/env python3
"""Makes refused-name.tar.xz and past-file-limit.tar.xz in the current directory.

Usage, as root: strand.py VAFS, where VAFS is a build of 12c9bd4. Later ones do not get stuck.
"""

import contextlib
import ctypes
import os
import subprocess
import sys
import tempfile

VAFS, OUT = os.path.abspath(sys.argv[1]), os.getcwd()
DISKS = ["disk1", "disk2", "disk3"]
SEGMENT, LIMIT = 16 << 20, 8 << 30
CALLS = "linkat,mkdirat,?renameat,renameat2"
REFUSING = f"strace -Dfqq -o /dev/null -P refused -e inject={CALLS}:error=EILSEQ"
LIMITING = f"env --ignore-signal=XFSZ prlimit --fsize={LIMIT}"


def run(line, check=True):
    return subprocess.run(line.split(), check=check, timeout=60).returncode == 0


@contextlib.contextmanager
def stranded(archive, wrapper):
    """Mounts a new 2+1 array. Afterwards, kills the daemon and packs what it left."""
    with tempfile.TemporaryDirectory() as top:
        # A small filesystem gives a small log.
        run(f"mount -t tmpfs -o size=256M tmpfs {top}")
        os.chdir(top)
        try:
            run(f"mkdir expected {' '.join(DISKS)}")
            mount = [*wrapper.split(), VAFS, "mount", "--foreground", *DISKS]
            with subprocess.Popen(mount, stdout=subprocess.PIPE) as daemon:
                try:
                    while b"Mounted" not in next(daemon.stdout):
                        pass
                    yield
                finally:
                    daemon.kill()
            tar = "tar --format=posix --sparse --numeric-owner --xattrs --xattrs-include=*"
            run(f"{tar} -cJf {OUT}/{archive} expected {' '.join(DISKS)}")
        finally:
            os.chdir(OUT)
            run(f"umount -il {top}")


def write(name, offset, data):
    for root in ["mnt", "expected"]:
        os.makedirs(os.path.dirname(f"{root}/{name}"), exist_ok=True)
        file = os.open(f"{root}/{name}", os.O_WRONLY | os.O_CREAT, 0o644)
        os.pwrite(file, data, offset)
        os.fsync(file)
        os.close(file)


def checkpoint():
    return run(f"{VAFS} sync --at mnt", check=False)


def punch(name, offset, length):
    keep_size_and_punch = 3
    for root in ["mnt", "expected"]:
        with open(f"{root}/{name}", "r+b") as file:
            span = map(ctypes.c_int64, [offset, length])
            assert ctypes.CDLL(None).fallocate(file.fileno(), keep_size_and_punch, *span) == 0


def churn_until_stuck():
    live, holes = [], list(range(300))
    for turn in range(100):
        for segment in holes:
            write("image", segment * SEGMENT, b"turn %03d of %03d\n" % (turn, segment) * 256)
            # The first write past the limit must be the last, so that every fsync has succeeded.
            is_near = turn and os.path.getsize("disk1/image") > LIMIT - 30 * SEGMENT
            if is_near and not checkpoint():
                return
        by_age = live + holes
        holes, live = by_age[::2], by_age[1::2]
        for segment in holes:
            punch("image", segment * SEGMENT, SEGMENT)
        assert checkpoint()
    sys.exit("this vafs does not get stuck")


with stranded("refused-name.tar.xz", REFUSING):
    write("before", 0, b"in place\n" * 9000)
    assert checkpoint()
    write("refused", 0, b"a file with the name\n" * 3000)
    write("dir/refused/child", 0, b"below a directory with the name\n")
    write("after", 0, b"later in the log\n")
    assert not checkpoint()

with stranded("past-file-limit.tar.xz", LIMITING):
    write("before", 0, b"in place\n" * 9000)
    churn_until_stuck()
