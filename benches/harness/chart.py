"""Draws the comparison with the peers as one SVG: a small bar chart for each workload."""

from collections.abc import Iterator
from html import escape

from .report import figure
from .results import Results, Table
from .suites import SUITES
from .systems import SYSTEMS, Redundant

ACROSS, MARGIN = 3, 16
PANEL_WIDTH, PANEL_HEIGHT, HEADING_HEIGHT = 280, 122, 30
NAME_WIDTH, BAR_WIDTH, BAR_PITCH = 64, 150, 17
OURS, WITH_PARITY, WITHOUT = "#1565c0", "#6b7480", "#c9ced6"
FONT = 'font-family="sans-serif" font-size="12"'
CAPTION = "Longer is faster, and each panel has its own scale. Pale bars keep no redundancy."


def svg(results: Results) -> str | None:
    """The chart, unless no comparison has been run."""
    shapes: list[str] = []
    y = MARGIN
    for name in filter(results.tables.__contains__, ("seeking", "capped", "peers")):
        suite, table = SUITES[name], results.tables[name]
        rows = [row for row in suite.rows if row in table.rows]
        shapes.append(_text(MARGIN, y + 14, suite.title, 'font-size="16" font-weight="bold"'))
        for place, row in enumerate(rows):
            line, column = divmod(place, ACROSS)
            left, top = MARGIN + column * PANEL_WIDTH, y + HEADING_HEIGHT + line * PANEL_HEIGHT
            shapes.append(_text(left, top + 12, suite.rows[row].label, 'font-weight="bold"'))
            shapes.extend(_bars(table, row, left + NAME_WIDTH, top + 20))
        y += HEADING_HEIGHT + len(rows[::ACROSS]) * PANEL_HEIGHT
    if not shapes:
        return None
    size = f'width="{2 * MARGIN + ACROSS * PANEL_WIDTH}" height="{y + 2 * MARGIN}"'
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} {FONT}>',
            f'<rect {size} fill="white"/>',
            *shapes,
            _text(MARGIN, y + 12, CAPTION),
            "</svg>\n",
        ]
    )


def _bars(table: Table, row: str, left: int, top: int) -> Iterator[str]:
    rates = {name: rate for name in SYSTEMS if (rate := table.median(row, name))}
    for place, (name, rate) in enumerate(rates.items()):
        y, width = top + place * BAR_PITCH, max(1, round(BAR_WIDTH * rate / max(rates.values())))
        peer = WITH_PARITY if issubclass(SYSTEMS[name], Redundant) else WITHOUT
        fill = OURS if name == "vafs" else peer
        yield _text(left - 6, y + 11, name, 'text-anchor="end"')
        yield f'<rect x="{left}" y="{y}" width="{width}" height="13" fill="{fill}"/>'
        yield _text(left + width + 4, y + 11, figure(rate))


def _text(x: int, y: int, words: str, style: str = "") -> str:
    return f'<text x="{x}" y="{y}" {style}>{escape(words)}</text>'
