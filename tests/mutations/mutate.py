#!/usr/bin/env python3
"""Shows that the crash suite bites.

Leaves one safeguard at a time out of a scratch copy of the source, runs the suite on it, and
prints the run at which it fails. Exits with 1 if the suite passes without one of them.

Usage: tests/mutations/mutate.py [NAME...]
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

PROJECT = Path(__file__).resolve().parents[2]
MOST_RUNS = 20_000


class Edit(NamedTuple):
    """Replaces the one place in a file under vafs/src that reads `old`, however it is wrapped."""

    file: str
    old: str
    new: str


MUTATIONS: dict[str, list[Edit]] = {
    "log-sync": [Edit("journal/frames.rs", "disk.io()?.sync_data(&disk.log)?;", "")],
    "stream-sync": [
        Edit("journal/commit.rs", "disk.io()?.sync_data(&file)?;", ""),
        Edit("journal/commit.rs", "disk.sync_all()?;", ""),
    ],
    "stale-mark": [
        Edit(
            "members/roster.rs",
            "self.table.read().slots(|seat| seat.takes_changes()) - self.attached()",
            "Slots::NONE",
        ),
    ],
    # Reads share this code, so a flag turns the check off only while a group is completed.
    # A seeded run stays on one thread.
    "verify-before-write": [
        Edit(
            "stripe/verify.rs",
            "const MAX_BAD_SECTORS: usize",
            "thread_local!(pub static TRUSTS: std::cell::Cell<bool> = false.into());"
            "const MAX_BAD_SECTORS: usize",
        ),
        Edit("stripe/verify.rs", "it.sum() == sum", "TRUSTS.get() || it.sum() == sum"),
        Edit(
            "stripe/seal.rs",
            "subfiles.fetch(number, segment, wants.into_iter(), Lane::Urgent)?",
            "({ super::verify::TRUSTS.set(true);"
            "let read = subfiles.fetch(number, segment, wants.into_iter(), Lane::Urgent);"
            "super::verify::TRUSTS.set(false); read? })",
        ),
    ],
}


def mutated(source: str, edit: Edit) -> str:
    pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", edit.old)))
    result, count = re.subn(pattern, lambda _: edit.new, source)
    if count != 1:
        sys.exit(f"{edit.file} has `{edit.old}` {count} times, not once; update {__file__}")
    return result


def first_failing_run(scratch: Path, runs: int) -> int | None:
    target = str(scratch / "target")
    settings = {"VAFS_SEED": "0", "VAFS_RUNS": str(runs), "CARGO_TARGET_DIR": target}
    command = ["cargo", "test", "--package", "vafs-tests", "--test", "crash"]
    done = subprocess.run(command, cwd=scratch, env=os.environ | settings, capture_output=True)
    if failure := re.search(rb"run (\d+) failed", done.stdout):
        return int(failure[1])
    if done.returncode != 0:
        sys.exit(done.stderr.decode(errors="replace"))
    return None


def try_without(scratch: Path, edits: list[Edit]) -> int | None:
    sources = scratch / "vafs" / "src"
    originals = {edit.file: (sources / edit.file).read_text() for edit in edits}
    for edit in edits:
        (sources / edit.file).write_text(mutated((sources / edit.file).read_text(), edit))
    run = first_failing_run(scratch, MOST_RUNS)
    for file, source in originals.items():
        (sources / file).write_text(source)
    return run


def main(names: list[str]) -> int:
    if not set(names) <= set(MUTATIONS):
        sys.exit(f"{__doc__}\nThe names are {', '.join(MUTATIONS)}.")
    with tempfile.TemporaryDirectory() as directory:
        scratch = Path(directory) / "vafs"
        shutil.copytree(PROJECT, scratch, ignore=shutil.ignore_patterns("target", ".git"))
        caught: list[int] = []
        for name in names:
            run = try_without(scratch, MUTATIONS[name])
            verdict = f"fails at run {run}" if run else f"PASSES all {MOST_RUNS} runs"
            print(f"without {name}: {verdict}", flush=True)
            caught += [run] if run else []
        if caught and (run := first_failing_run(scratch, max(caught))):
            sys.exit(f"the suite fails at run {run} with nothing left out, so this shows nothing")
    return 0 if len(caught) == len(names) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(MUTATIONS)))
