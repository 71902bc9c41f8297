"""Saves files with fsync until that fails, and notes each that was acknowledged; or checks those.

saver.py save DIR NOTES
saver.py check DIR NOTES
"""

import os
import random
import sys
import time
from pathlib import Path

SLOTS = 60


def contents(number):
    rng = random.Random(number)
    return number.to_bytes(8) + rng.randbytes(rng.choice([10, 5000, 100_000, 1_500_000]))


def acknowledged(notes):
    return [int(line) for line in notes.read_text().split()] if notes.exists() else []


def save(top, notes):
    with notes.open("a", buffering=1) as out:
        for number in range(time.time_ns(), sys.maxsize):
            with (top / "new").open("wb", buffering=0) as file:
                assert file.write(contents(number)) == len(contents(number))
                (top / "new").rename(top / str(number % SLOTS))
                os.fsync(file.fileno())
            print(number, file=out)


def check(top, notes):
    latest = {number % SLOTS: number for number in acknowledged(notes)}
    assert latest
    for slot, number in latest.items():
        found = (top / str(slot)).read_bytes()
        own = int.from_bytes(found[:8])
        assert own >= number and found == contents(own), f"{number} is lost; found {own}"


{"save": save, "check": check}[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]))
