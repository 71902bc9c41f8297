"""Keeps one file open over NFS. For each line of its input it appends a block, syncs, and reads all back.

nfs_holder.py SERVER EXPORT
"""

import ctypes
import ctypes.util
import os
import sys
from ctypes import byref, c_uint64, c_void_p

nfs = ctypes.CDLL(ctypes.util.find_library("nfs"))
nfs.nfs_init_context.restype = c_void_p
nfs.nfs_get_error.restype = ctypes.c_char_p
context, file, written = c_void_p(nfs.nfs_init_context()), c_void_p(), b""


def call(function, *args, returns=0):
    assert function(context, *args) == returns, nfs.nfs_get_error(context)


nfs.nfs_set_timeout(context, 200_000)
call(nfs.nfs_mount, sys.argv[1].encode(), sys.argv[2].encode())
call(nfs.nfs_create, b"/held", os.O_RDWR, 0o644, byref(file))
for line in sys.stdin.buffer:
    block = line * 10_000
    size = c_uint64(len(block))
    call(nfs.nfs_pwrite, file, c_uint64(len(written)), size, block, returns=len(block))
    call(nfs.nfs_fsync, file)
    written += block
    back = ctypes.create_string_buffer(len(written))
    call(nfs.nfs_pread, file, c_uint64(0), c_uint64(len(written)), back, returns=len(written))
    assert back.raw == written
    print(line.decode(), end="", flush=True)
