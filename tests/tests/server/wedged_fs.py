"""Mounts a FUSE filesystem whose root answers, and that reads each lookup and never replies.

Whoever waits for such a reply cannot be killed until this program ends.
"""

import errno
import os
import struct
import subprocess
import sys

LOOKUP, FORGET, GETATTR, STATFS, INIT, OPENDIR, INTERRUPT = 1, 2, 3, 17, 26, 27, 36
REPLIES = {
    INIT: struct.pack("<II", 7, 31).ljust(64, b"\0"),
    GETATTR: bytes(16) + struct.pack("<Q52xII20x", 1, 0o40755, 2),
    STATFS: bytes(80),
    OPENDIR: bytes(16),
}

device = os.open("/dev/fuse", os.O_RDWR)
options = f"fd={device},rootmode=40000,user_id=0,group_id=0"
subprocess.run(
    ["mount", "-it", "fuse", "-o", options, "wedged", sys.argv[1]], pass_fds=[device], check=True
)
while True:
    opcode, unique = struct.unpack_from("<4xIQ", os.read(device, 1 << 20))
    if opcode not in (LOOKUP, FORGET, INTERRUPT):
        body = REPLIES.get(opcode, b"")
        os.write(
            device, struct.pack("<IiQ", 16 + len(body), 0 if body else -errno.ENOSYS, unique) + body
        )
