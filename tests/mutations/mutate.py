#!/usr/bin/env python3
"""Shows that the seeded suites bite.

Leaves one safeguard at a time out of a scratch copy of the source, runs a suite on it, and
prints the run at which that fails. Exits with 1 if a suite passes without one of them.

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
STORE = "../../member-fs/src/bare"


class Edit(NamedTuple):
    """Replaces the one place in a file under vafs/src that reads `old`, however it is wrapped."""

    file: str
    old: str
    new: str


MUTATIONS: dict[str, list[Edit]] = {
    "log-sync": [Edit("journal/frames.rs", "disk.io()?.sync_data(disk.log())?;", "")],
    "stream-sync": [
        Edit("journal/streams/subfile.rs", "disk.sync_data(&self.file)?;", ""),
        Edit("journal/streams/mod.rs", "disk.sync_all()?;", ""),
    ],
    "sync-released": [
        Edit("journal/streams/mod.rs", "&& released.contains(", "&& false && released.contains(")
    ],
    "release-only-written": [
        Edit("journal/streams/mod.rs", "admitted.has(slot) && receipt(slot).is_none()", "false"),
        Edit("journal/streams/released.rs", "*it == Some(receipt)", "it.is_some() || true"),
    ],
    "doubt-released": [
        Edit("journal/streams/released.rs", "*it == Some(receipt)", "it.is_some() || true")
    ],
    "stop-after-lost-streams": [
        Edit("journal/streams/mod.rs", "members.check_can_spare(in_doubt).is_err()", "false")
    ],
    "keep-without-spare": [
        Edit("journal/streams/mod.rs", "members.down() >= members.tolerance()", "false")
    ],
    "keep-later-entries": [
        Edit("journal/checkpoint.rs", "checkpoint.position..*position", "*position..*position")
    ],
    "spare-closed-stretch": [Edit("journal/commit.rs", "end <= limit", "limit <= limit")],
    "refuse-lost-stretch": [
        Edit("journal/replay.rs", "Verdict::Torn if end.is_none()", "Verdict::Torn")
    ],
    "wait-for-reshaping": [
        Edit("commit/lock/commit.rs", "self.state.running.iter_mut().for_each(Running::wait);", "")
    ],
    "heed-other-syncs": [Edit("journal/checkpoint.rs", "require(has_all, Errno::NOSPC)?;", "")],
    "spare-at-the-end": [
        Edit("journal/checkpoint.rs", "members.check_can_spare(synced.shortfall.lack_data())?;", "")
    ],
    "tie-to-batch": [Edit("objects/seal.rs", "self.is_tied = true;", "")],
    "no-checkpoint-at-side-entry": [
        Edit("journal/checkpoint.rs", "require(!checkpoint.has_left_out, Errno::NOSPC)?;", "")
    ],
    "store-flush": [
        Edit(
            f"{STORE}/commit.rs", "self.flush()?; self.release(&closed);", "self.release(&closed);"
        )
    ],
    "store-early-reuse": [Edit(f"{STORE}/change.rs", "state.held.insert(blocks);", "")],
    "stale-mark": [
        Edit(
            "members/mod.rs",
            "self.superblock.read().slots(|member| member.is_admitted()) - self.attached()",
            "Slots::NONE",
        ),
    ],
    # Reads share this code, so a flag turns the check off only while a group is completed.
    # Simulated threads share it, so other reads in that time go unchecked too.
    "verify-before-write": [
        Edit(
            "stripe/verify.rs",
            "use std::io;",
            "use std::io;thread_local!(pub static TRUSTS: std::cell::Cell<bool> = false.into());",
        ),
        Edit(
            "stripe/verify.rs",
            "summer.matches(block, sum)",
            "TRUSTS.get() || summer.matches(block, sum)",
        ),
        Edit(
            "stripe/seal.rs",
            "fetch_persistently(subfiles, key, segment, &wants)?",
            "({ super::verify::TRUSTS.set(true);"
            "let read = fetch_persistently(subfiles, key, segment, &wants);"
            "super::verify::TRUSTS.set(false); read? })",
        ),
    ],
    "refuse-while-closing": [Edit("fs/mod.rs", "self.array.batches().shut();", "")],
    "parity-past-damage": [
        Edit("stripe/seal.rs", "write_past_damage(subfiles, segment, &gathered, table);", ""),
    ],
    "report-unstored": [Edit("stripe/seal.rs", "subfiles.stripes.unstored.note(subfiles.id);", "")],
    "verify-past-cache": [
        Edit("objects/survey.rs", "{ Caching::Bypass } else", "{ Caching::Keep } else"),
    ],
    "drop-failed-pages": [Edit("members/disk/subfiles.rs", "self.io()?.drop_cache(&file);", "")],
    "doubt-lost-repairs": [Edit("members/superblock/mod.rs", "self.add_doubted(&mut next);", "")],
    "save-damage": [
        Edit("maintenance/task/mod.rs", "array.members().history().note_damage(id, None);", ""),
        Edit("maintenance/task/end.rs", "self.lost = members.history().damaged_ids();", ""),
    ],
    "skip-refused-name": [
        Edit(
            "plain_tree/reconcile.rs",
            "!(is_refusal(&error) || has_errno(&error, &CLASHES) || is_directory_full)",
            "true",
        ),
    ],
    "find-free-rows": [
        Edit("stripe/rows.rs", "self.find_free_rows(subfiles);", ""),
    ],
    "heed-file-limit": [Edit("stripe/rows.rs", "row + rows <= limit", "true")],
    "move-below-limit": [
        Edit(
            "array/file_limit.rs", "reaching(self.members.disks().max_rows())", "reaching(u64::MAX)"
        ),
    ],
    "commit-without-committer": [Edit("commit/back_pressure.rs", "_ = self.commit_if_due();", "")],
    "keep-before-punch": [
        Edit(
            "stripe/versions/keep.rs",
            "blocks_of(it), false,",
            "blocks_of(&(it.end..it.end)), false,",
        )
    ],
    "hand-on-dead-list": [
        Edit(
            "snapshots/reclaim.rs", "previous.dead_list, &older", "previous.dead_list, &older[..0]"
        ),
    ],
    "log-balances": [Edit("journal/log.rs", "self.balances.add(&change.charged);", "")],
    "save-pending-policies": [
        Edit("journal/log.rs", "superblock.policy_pending = self.policy_pending;", "")
    ],
    "lease-last-claimant": [Edit("members/lease/claim.rs", "last == token", "!last.is_empty()")],
    "lease-fence": [
        Edit("members/lease/mod.rs", "move || tenure.holds()", "move || tenure.holds() || true")
    ],
    "unreadable-is-not-lost": [Edit("stripe/gathered.rs", "self.erred |= bit,", "{}")],
    "cautious-audit": [
        Edit(
            "maintenance/store_audits.rs",
            "device.begin_cautious_audit()",
            "device.begin_audit(true)",
        ),
    ],
    "read-singly": [
        Edit(
            "members/disk/flaws.rs",
            "if count == 1 && caching == Caching::Bypass { Ok(vec![RowRead::Unreadable])",
            "if count > 0 { Ok(vec![RowRead::Unreadable; count])",
        ),
    ],
    "wait-for-reads": [
        Edit("members/health/deadline.rs", "PATIENT_FACTOR: u32 = 10", "PATIENT_FACTOR: u32 = 1"),
    ],
    "twins": [
        Edit(
            f"{STORE}/twins.rs",
            "if !label.has_twins { return Ok(None); }",
            "if label.keys[0] != 0 { return Ok(None); }",
        )
    ],
    "audit-link-counts": [
        Edit("snapshots/tree_check.rs", "demand(is_right,", "demand(is_right || true,")
    ],
}

# The test, and perhaps a filter, that must notice. For the others it is the crash suite.
SUITES: dict[str, str] = {
    "refuse-while-closing": "threads",
    "sync-released": "streams outlives",
    "release-only-written": "streams outlives",
    "doubt-released": "streams lack_of_space",
    "stop-after-lost-streams": "streams not_replaced",
    "keep-without-spare": "streams no_member_to_spare",
    "keep-later-entries": "simulated goes_round",
    "spare-closed-stretch": "simulated goes_past",
    "refuse-lost-stretch": "simulated has_left_are_not",
    "wait-for-reshaping": "simulated cuts_its_file",
    "heed-other-syncs": "simulated has_heard",
    "spare-at-the-end": "simulated drops_out_in_its_sync",
    "tie-to-batch": "simulated was_renamed",
    "no-checkpoint-at-side-entry": "simulated after_a_side_entry",
    "parity-past-damage": "simulated damaged_group",
    "report-unstored": "simulated damaged_group",
    "verify-past-cache": "simulated failed_writeback",
    "doubt-lost-repairs": "simulated loses_as_it_fails",
    "save-damage": "simulated interrupted",
    "find-free-rows": "simulated discarded",
    "heed-file-limit": "simulated efbig",
    "move-below-limit": "simulated lower_down",
    "commit-without-committer": "simulated unlinked_files",
    "store-early-reuse": "device a_crash_leaves",
    "lease-last-claimant": "hosts at_once",
    "lease-fence": "hosts frozen",
    "audit-link-counts": "backup wrong_items",
    "unreadable-is-not-lost": "drives",
    "cautious-audit": "drives",
    "read-singly": "drives",
    "wait-for-reads": "drives",
    "twins": "drives",
}


def mutated(source: str, edit: Edit) -> str:
    pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", edit.old)))
    result, count = re.subn(pattern, lambda _: edit.new, source)
    if count != 1:
        sys.exit(f"{edit.file} has `{edit.old}` {count} times, not once; update {__file__}")
    return result


def first_failing_run(scratch: Path, suite: str, runs: int) -> int | None:
    target = str(scratch / "target")
    settings = {"VAFS_SEED": "0", "VAFS_RUNS": str(runs), "CARGO_TARGET_DIR": target}
    # Each mutation is a build, so that is kept as short as can be.
    settings["CARGO_PROFILE_DEV_DEBUG"] = "false"
    package = "vafs-member-fs" if suite.startswith("device ") else "vafs-tests"
    command = ["cargo", "test", "--package", package, "--test", *suite.split()]
    done = subprocess.run(command, cwd=scratch, env=os.environ | settings, capture_output=True)
    if failure := re.search(rb"run (\d+) failed", done.stdout):
        return int(failure[1])
    if failure := re.search(rb"\nseed (\d+)", done.stdout):
        return int(failure[1]) + 1
    if done.returncode != 0:
        sys.exit(done.stderr.decode(errors="replace"))
    return None


def try_without(scratch: Path, suite: str, edits: list[Edit]) -> int | None:
    sources = scratch / "vafs" / "src"
    originals = {edit.file: (sources / edit.file).read_text() for edit in edits}
    for edit in edits:
        (sources / edit.file).write_text(mutated((sources / edit.file).read_text(), edit))
    run = first_failing_run(scratch, suite, MOST_RUNS)
    for file, source in originals.items():
        (sources / file).write_text(source)
    return run


def main(names: list[str]) -> int:
    if not set(names) <= set(MUTATIONS):
        sys.exit(f"{__doc__}\nThe names are {', '.join(MUTATIONS)}.")
    with tempfile.TemporaryDirectory() as directory:
        scratch = Path(directory) / "vafs"
        shutil.copytree(PROJECT, scratch, ignore=shutil.ignore_patterns("target", ".git"))
        caught: list[tuple[str, int]] = []
        for name in names:
            suite = SUITES.get(name, "crash")
            run = try_without(scratch, suite, MUTATIONS[name])
            verdict = f"fails at run {run}" if run else f"PASSES all {MOST_RUNS} runs"
            print(f"without {name}: {suite} {verdict}", flush=True)
            caught += [(suite, run)] if run else []
        for suite, most in dict(sorted(caught)).items():
            if run := first_failing_run(scratch, suite, most):
                sys.exit(f"{suite} fails at run {run} with nothing left out, so this shows nothing")
    return 0 if len(caught) == len(names) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(MUTATIONS)))
