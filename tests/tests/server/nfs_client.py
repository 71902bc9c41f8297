"""Copies a tree to or from the NFS server on loopback, with libnfs.

nfs_client.py put DIR
nfs_client.py get DIR
"""

import ctypes
import ctypes.util
import subprocess
import sys
from pathlib import Path


def url(path):
    return f"nfs://127.0.0.1/pool/{path}?version=4"


def put(top):
    nfs = ctypes.CDLL(ctypes.util.find_library("nfs"))
    nfs.nfs_init_context.restype = ctypes.c_void_p
    context = ctypes.c_void_p(nfs.nfs_init_context())
    assert nfs.nfs_set_version(context, 4) == 0
    assert nfs.nfs_mount(context, b"127.0.0.1", b"/pool") == 0
    for path in sorted(top.rglob("*")):
        inside = path.relative_to(top)
        if path.is_dir():
            assert nfs.nfs_mkdir(context, f"/{inside}".encode()) == 0
        else:
            # Over version 4, libnfs 4.0 cannot write more than a page, whatever the server.
            subprocess.run(["nfs-cp", path, f"nfs://127.0.0.1/srv/mnt/{inside}.new"], check=True)
            assert nfs.nfs_rename(context, f"/{inside}.new".encode(), f"/{inside}".encode()) == 0


def get(top, inside=Path()):
    (top / inside).mkdir()
    listing = subprocess.check_output(["nfs-ls", url(inside if inside.name else "")], text=True)
    for line in listing.splitlines():
        name = inside / line.split(maxsplit=5)[5]
        if line.startswith("d"):
            get(top, name)
        else:
            (top / name).write_bytes(subprocess.check_output(["nfs-cat", url(name)]))


{"put": put, "get": get}[sys.argv[1]](Path(sys.argv[2]))
