"""The results file: every sample of every suite, with when and where it was taken.

New figures replace old ones cell by cell, so suites and systems can be run one at a time.
"""

import json
import os
import platform
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path


@dataclass
class Cell:
    """One figure: the run that it is from, and a sample for each round."""

    run: str
    samples: list[float]


@dataclass
class Table:
    """The figures of one suite, by row and column."""

    machine: str
    shrink: int
    rows: dict[str, dict[str, Cell]] = field(default_factory=dict)
    # The share of the cores' time that a hypervisor gave to others during the last run.
    stolen: float = 0.0

    def add(self, run: str, row: str, column: str, sample: float) -> None:
        """Adds a sample, and drops those that an earlier run left in its cell."""
        cells = self.rows.setdefault(row, {})
        if column not in cells or cells[column].run != run:
            cells[column] = Cell(run, [])
        cells[column].samples.append(sample)

    def median(self, row: str, column: str) -> float | None:
        """The figure, if it was measured."""
        cell = self.rows.get(row, {}).get(column)
        return statistics.median(cell.samples) if cell else None


class Results:
    """The tables of all suites, by name."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tables: dict[str, Table] = {}
        for suite, saved in (json.loads(path.read_text()) if path.exists() else {}).items():
            rows = {
                row: {column: Cell(**cell) for column, cell in cells.items()}
                for row, cells in saved["rows"].items()
            }
            self.tables[suite] = Table(saved["machine"], saved["shrink"], rows, saved.get("stolen", 0))

    def table_for(self, suite: str, shrink: int) -> Table:
        """The table to add to. Figures from another machine or of other sizes are not kept."""
        machine, old = _describe_machine(), self.tables.get(suite)
        if old is None or (old.machine, old.shrink) != (machine, shrink):
            self.tables[suite] = Table(machine, shrink)
        return self.tables[suite]

    def save(self) -> None:
        """Replaces the file in one step, so that an interruption loses nothing."""
        draft = self.path.with_suffix(".new")
        tables = {suite: asdict(table) for suite, table in self.tables.items()}
        draft.write_text(json.dumps(tables, indent=1) + "\n")
        draft.replace(self.path)


def _describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    cpu, cores = next(models, platform.machine()), len(os.sched_getaffinity(0))
    return f"{cpu}, {cores} cores, {gib:.0f} GiB of RAM, Linux {platform.release()}"
