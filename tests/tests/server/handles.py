"""What an NFS server does with file handles, on the array at ./mnt.

handles.py save PATH FILE   keeps the handle of PATH in FILE
handles.py open FILE        prints the inode and the path that it leads to, or the error
"""

import ctypes
import os
import struct
import sys
from pathlib import Path

libc = ctypes.CDLL(None, use_errno=True)

if sys.argv[1] == "save":
    handle = ctypes.create_string_buffer(struct.pack("Ii", 128, 0), 136)
    mount_id = ctypes.c_int()
    if libc.name_to_handle_at(-100, sys.argv[2].encode(), handle, ctypes.byref(mount_id), 0):
        sys.exit(os.strerror(ctypes.get_errno()))
    Path(sys.argv[3]).write_bytes(handle.raw)
else:
    root = os.open("mnt", os.O_RDONLY)
    opened = libc.open_by_handle_at(root, Path(sys.argv[2]).read_bytes(), os.O_RDONLY)
    if opened < 0:
        sys.exit(os.strerror(ctypes.get_errno()))
    print(os.fstat(opened).st_ino, os.readlink(f"/proc/self/fd/{opened}"))
