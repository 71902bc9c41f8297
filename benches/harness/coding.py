"""The `coding` suite: runs the Rust benchmark, which has its own rounds, and collects its lines."""

from .commands import call
from .settings import CHECKOUT, Samples, Settings


def coding(_: Settings) -> Samples:
    """Encoding and reconstruction beside ISA-L."""
    manifest = CHECKOUT / "benches" / "Cargo.toml"
    for line in call("cargo", "bench", "--manifest-path", manifest, "--bench=coding").splitlines():
        case, coder, speed = line.split("\t")
        yield case, coder, float(speed)
