"""Programs that write and close files in the current directory, until an error or a stop file.

Each appends `NAME SIZE` to the ledger once every call on that file has succeeded. A file holds
its own name and a newline, over and over.
"""

import ctypes
import itertools
import mmap
import os
import random
import resource
import sys

ledger_path, stop_path, seed = sys.argv[1:]
ledger = os.open(ledger_path, os.O_WRONLY | os.O_APPEND)

# Python's own mappings close a copy of the descriptor, which would swallow a write-back error.
libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = ctypes.c_void_p
libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t] + [ctypes.c_int] * 3 + [ctypes.c_long]
libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
# A store to a mapping of a mount that has gone ends the program with SIGBUS.
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def write(file, data, syncs):
    while data:
        data = data[os.write(file, data) :]
    if syncs:
        os.fsync(file)
    os.close(file)


def store(file, data, syncs):
    os.ftruncate(file, len(data))
    address = libc.mmap(None, len(data), mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, file, 0)
    if address == ctypes.c_void_p(-1).value:
        raise OSError(ctypes.get_errno(), "mmap")
    ctypes.memmove(address, data, len(data))
    if syncs:
        os.fsync(file)
    steps = [lambda: libc.munmap(address, len(data)), lambda: os.close(file)]
    for step in random.sample(steps, 2):
        step()


def work(number, fill, access, sync_share):
    random.seed(f"{seed} {number}")
    for count in itertools.count():
        if os.path.exists(stop_path):
            return
        name = f"{number}-{count}"
        size = random.randint(1, random.choice([600, 5000, 20_000, 150_000]))
        line = f"{name}\n".encode()
        file = os.open(name, access | os.O_CREAT | os.O_EXCL)
        fill(file, (line * (size // len(line) + 1))[:size], random.random() < sync_share)
        os.write(ledger, f"{name} {size}\n".encode())


HABITS = [
    (write, os.O_WRONLY, 0),
    (write, os.O_RDWR, 0),
    (write, os.O_WRONLY, 0.2),
    (store, os.O_RDWR, 0),
    (store, os.O_RDWR, 0.2),
]
for number, habit in enumerate(HABITS):
    if os.fork() == 0:
        try:
            work(number, *habit)
        except OSError as error:
            print(error)
        sys.exit()
for _ in HABITS:
    os.wait()
