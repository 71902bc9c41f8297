"""What the user chose, and the shape and sizes that all suites share."""

from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path

MIB = 1 << 20
DATA, PARITY = 4, 2
MEMBERS = DATA + PARITY
CAP_MIB_PER_SECOND = 25
CHECKOUT = Path(__file__).resolve().parents[2]

# One measurement: its row and its column in the suite's table, and its value.
Samples = Generator[tuple[str, str, float], None, None]


@dataclass(frozen=True)
class Settings:
    """The options that bear on measuring."""

    vafs: Path
    rounds: int
    systems: list[str]
    only: list[str]
    shrink: int
    scratch: Path
    spinning: int
    traces: Path | None

    def sized(self, full: int) -> int:
        """A size or count, after `--shrink`."""
        return max(1, full // self.shrink)

    def wants(self, part: str) -> bool:
        """Whether `--only` lets this part of a suite run."""
        return not self.only or part in self.only
