"""The `volumes` suite: what having many costs at a mount, and what writing in one costs.

Both parts use arrays in RAM, and their two sides take turns.
"""

from .commands import call, seconds_for
from .disks import drop_caches, new_rack
from .settings import Samples, Settings
from .systems import Vafs
from .workloads import LargeFile, Tree

PARTS = ("mount", "write")
VOLUMES, MOUNTS, WRITE_TURNS = 1000, 7, 4
FILE_MIB, SMALL_FILES = 1024, 5000
# Six of these hold 10 GiB at 4+2.
MEMBER_MIB = 2560
DIRECTORIES = {"reference": "outside", "measured": "inside"}


def volumes(settings: Settings) -> Samples:
    """Runs the parts."""
    for _ in range(settings.rounds):
        if settings.wants("mount"):
            yield from _mount(settings)
        if settings.wants("write"):
            yield from _write(settings)


def _create(array: Vafs, path: str) -> None:
    call(*array.command("volume", "create", path, "--quota", "1T"))


def _mount(settings: Settings) -> Samples:
    with new_rack(disk_mib=MEMBER_MIB) as one, new_rack(disk_mib=MEMBER_MIB) as other:
        plain, array = Vafs(one, settings).start(), Vafs(other, settings).start()
        for number in range(settings.sized(VOLUMES)):
            _create(array, f"home/user{number}")
        for column, it in [("reference", plain), ("measured", array)] * MOUNTS:
            it.unmount()
            drop_caches()
            yield "mount", column, seconds_for(it.mount) * 1000
        plain.unmount()
        array.unmount()


def _write(settings: Settings) -> Samples:
    with new_rack(disk_mib=MEMBER_MIB) as rack:
        array = Vafs(rack, settings).start()
        _create(array, DIRECTORIES["measured"])
        (array.top / DIRECTORIES["reference"]).mkdir()
        sides = [*DIRECTORIES.items()]
        for column, name in (sides + sides[::-1]) * WRITE_TURNS:
            file = LargeFile(array, settings.sized(FILE_MIB), f"{name}/large")
            tree = Tree(array, settings.sized(SMALL_FILES), name=f"{name}/tree")
            yield "write", column, file.write()
            yield "randwrite", column, file.write_randomly()
            file.path.unlink()
            array.flush()
            yield "create", column, tree.create()
            tree.remove()
        array.unmount()
