"""Takes commands from the manual, and runs them in the machine with the functions of guest.sh."""

from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]


def block(page, heading, language="sh"):
    """The first example under a heading of the manual."""
    section = (CHECKOUT / page).read_text().split(f"# {heading}\n")[1]
    return section.split(f"```{language}\n")[1].split("```")[0]


def run(machine, script):
    return machine.run(f". /root/guest.sh\n{script}")
