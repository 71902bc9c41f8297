"""Turns results into Markdown: a table for each suite, with each ratio beside its target."""

from .results import Results, Table
from .suites import SUITES, Suite, Target


def markdown(results: Results) -> str:
    """The report on every suite that has figures."""
    return "\n".join(
        _section(suite, results.tables[name])
        for name, suite in SUITES.items()
        if name in results.tables
    )


def figure(value: float | None) -> str:
    """A number with about as many digits as a benchmark can vouch for."""
    if value is None:
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}"


def _section(suite: Suite, table: Table) -> str:
    grid = [
        ["", *suite.columns, "ratio (target)"],
        ["---", *("---:" for _ in suite.columns), "---"],
    ]
    for name, row in suite.rows.items():
        if name in table.rows:
            figures = [figure(table.median(name, column)) for column in suite.columns]
            verdicts = [_verdict(table, name, suite.columns[0], it) for it in row.targets]
            grid.append([row.label, *figures, "; ".join(filter(None, verdicts))])
    lines = [f"| {' | '.join(cells)} |" for cells in grid]
    return "\n".join([f"## {suite.title}", "", *lines, "", _conditions(table), ""])


def _verdict(table: Table, row: str, column: str, target: Target) -> str | None:
    ours, theirs = table.median(row, column), table.median(target.in_row or row, target.against)
    if ours is None or not theirs:
        return None
    whose = " ".join(filter(None, (target.against, target.in_row)))
    bound = f"{'≤' if target.is_ceiling else '≥'} {target.bound:g}"
    miss = "" if target.is_met_by(ours / theirs) else ", **missed**"
    return f"{ours / theirs:.2f} × {whose} ({bound}{miss})"


def _conditions(table: Table) -> str:
    cells = [cell for row in table.rows.values() for cell in row.values()]
    rounds, runs = max(len(cell.samples) for cell in cells), {cell.run for cell in cells}
    notes = [f"{table.machine}."]
    if rounds > 1:
        notes.append(f"Medians of {rounds} rounds.")
    if table.stolen >= 0.01:
        notes.append(f"The hypervisor took {table.stolen:.0%} of the cores' time.")
    if len(runs) > 1:
        notes.append(f"The figures are from {len(runs)} separate runs.")
    if table.shrink > 1:
        notes.append(f"**Run with `--shrink {table.shrink}`; the targets are for the full sizes.**")
    return " ".join(notes)
