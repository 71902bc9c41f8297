"""Runs other programs, each with a deadline, and leaves none behind when interrupted."""

import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

DEADLINE_SECONDS = 3600


class Failure(Exception):
    """A benchmark cannot go on. The text is for the user."""


@contextmanager
def started(*words: object) -> Iterator[subprocess.Popen[str]]:
    """A running program. If it outlives the block, its process group is killed."""
    argv = [str(word) for word in words]
    try:
        child = subprocess.Popen(
            argv,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
    except FileNotFoundError:
        raise Failure(f"{argv[0]} is missing; `benches/run --help` lists what is needed") from None
    with child:
        try:
            yield child
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)


def finish(
    child: subprocess.Popen[str], accept: tuple[int, ...] = (0,), seconds: int = DEADLINE_SECONDS
) -> str:
    """Waits for a program and returns what it printed."""
    try:
        output, errors = child.communicate(timeout=seconds)
    except subprocess.TimeoutExpired as late:
        raise Failure(str(late)) from None
    if child.returncode not in accept:
        raise Failure(f"{child.args!r} exited with {child.returncode}: {errors or output}")
    return output


def call(*words: object, accept: tuple[int, ...] = (0,), seconds: int = DEADLINE_SECONDS) -> str:
    """Runs a program to its end and returns what it printed."""
    with started(*words) as child:
        return finish(child, accept, seconds)


def attempt(*words: object) -> None:
    """Runs a step of cleaning up, which may find its work already done."""
    with suppress(Failure):
        call(*words, seconds=60)


def seconds_for(*steps: Callable[[], object]) -> float:
    """How long the steps take, one after the other."""
    began = time.perf_counter()
    for step in steps:
        step()
    return time.perf_counter() - began
