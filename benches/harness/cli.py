"""The command line: runs suites, saves each sample as it comes, and prints the report."""

import argparse
import signal
import sys
from contextlib import closing, nullcontext
from datetime import UTC, datetime
from pathlib import Path

from . import chart, report
from .commands import Failure, call
from .cores import cpu_ticks, kept_awake
from .results import Results
from .settings import CHECKOUT, Settings
from .suites import SUITES
from .systems import SYSTEMS

ABOUT = """\
Measures vafs, and writes results.json, report.md and chart.svg. New figures are merged with
those already in the output directory.

All suites but `coding` need root, and a machine with nothing else to do: they sync all
filesystems and drop the kernel's caches. On Debian they need the packages
  btrfs-progs e2fsprogs fio fuse3 glusterfs-server iproute2 libisal-dev mergerfs
and capping a disk needs the cgroup v1 blkio controller."""
STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def main() -> None:
    """Does what the arguments ask. A missed target is reported, and is not an error."""
    args = _arguments()
    for stop in STOPS:
        signal.signal(stop, _unwind)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        results = Results(args.out / "results.json")
        if not args.report:
            with nullcontext() if args.asleep else kept_awake():
                _measure(args, results)
        text = report.markdown(results)
        (args.out / "report.md").write_text(text)
        if drawing := chart.svg(results):
            (args.out / "chart.svg").write_text(drawing)
    except (Failure, OSError) as failure:
        sys.exit(f"benches/run: {failure}")
    print(text, end="")


def _measure(args: argparse.Namespace, results: Results) -> None:
    names, run = args.suites or list(SUITES), datetime.now(UTC).isoformat(timespec="seconds")
    vafs = (args.vafs or CHECKOUT / "target/release/vafs").resolve()
    if not args.vafs and names != ["coding"]:
        print("building vafs", file=sys.stderr)
        where = (f"--manifest-path={CHECKOUT}/Cargo.toml", f"--target-dir={CHECKOUT}/target")
        call("cargo", "build", "--release", "--bin=vafs", *where)
    scratch = args.scratch.resolve()
    traces = args.out.resolve() if args.trace else None
    settings = Settings(
        vafs, args.rounds, args.systems, args.only, args.shrink, scratch, args.spinning, traces
    )
    for name in names:
        if args.only and not any(map(settings.wants, SUITES[name].parts)):
            continue
        stolen_before, all_before = cpu_ticks()
        # A suite holds its disks while it yields, and lets go of them when it is closed.
        with closing(SUITES[name].measure(settings)) as samples:
            for row, column, sample in samples:
                print(f"{name}: {row}: {column} {report.figure(sample)}", file=sys.stderr)
                table, (stolen, ticks) = results.table_for(name, args.shrink), cpu_ticks()
                table.add(run, row, column, round(sample, 3))
                table.stolen = round((stolen - stolen_before) / max(1, ticks - all_before), 3)
                results.save()


def _unwind(number: int, _frame: object) -> None:
    """Leaves through the cleanup stacks, which a second signal must not cut short."""
    for stop in STOPS:
        signal.signal(stop, signal.SIG_IGN)
    sys.exit(128 + number)


def _arguments() -> argparse.Namespace:
    def positive(text: str) -> int:
        if int(text) < 1:
            raise ValueError(text)
        return int(text)

    def names(text: str) -> list[str]:
        return text.split(",")

    listing = "".join(
        f"\n  {name:10}{suite.title}" + (f"\n{'':12}{','.join(suite.parts)}" if suite.parts else "")
        for name, suite in SUITES.items()
    )
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description=ABOUT,
        epilog=f"suites, and their parts for --only:{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help="what to run (default: all)")
    add("--vafs", type=Path, metavar="BIN", help="the binary (default: build this checkout)")
    add("--rounds", type=positive, default=3, metavar="N", help="samples per median (default: 3)")
    add("--systems", type=names, default=[*SYSTEMS], metavar="A,B", help=f"of {','.join(SYSTEMS)}")
    add("--only", type=names, default=[], metavar="A,B", help="run only these parts")
    add("--shrink", type=positive, default=1, metavar="N", help="divide sizes and counts by N")
    add("--spinning", type=positive, default=150, metavar="N", help="MiB/s of a disk that seeks")
    add("--trace", action="store_true", help="have those disks list their requests in --out")
    add("--asleep", action="store_true", help="let idle cores sleep, as they do by default")
    add(
        "--scratch",
        type=Path,
        default="/var/tmp",
        metavar="DIR",
        help="31 GiB of room for the disks that outgrow RAM (default: /var/tmp)",
    )
    add(
        "--out",
        type=Path,
        default=CHECKOUT / "target/benches",
        metavar="DIR",
        help="where results go (default: target/benches)",
    )
    add("--report", action="store_true", help="measure nothing; report the saved results")
    args = parser.parse_args()
    parts = {
        part for name in args.suites or SUITES if name in SUITES for part in SUITES[name].parts
    }
    for given, known in ((args.suites, {*SUITES}), (args.systems, {*SYSTEMS}), (args.only, parts)):
        for name in set(given) - known:
            parser.error(f"{name} is not one of: {', '.join(sorted(known))}")
    return args
