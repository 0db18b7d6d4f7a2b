"""Three quick nodes beside four slow disks: loop devices whose images are written at a few MiB a second."""

import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from . import machine, workloads
from .machine import MIB
from .mendfs import Mendfs, pool_file
from .scenarios import Bench
from .systems import Served

SLOW_DISKS = 4
SLOW_RATE = "2M"
IDLE_SECONDS = 20
QUICK = [""] * 3
POLICIES = """nodes = ["n5", "n6", "n7"]
move_to = "archive"
move_after = "5s"
[policy.archive]
code = "msr"
tolerate = 2
nodes = ["n1", "n2", "n3", "n4"]
"""


@contextmanager
def slow_disks(folder: Path) -> Iterator[list[str]]:
    """Mounts the disks as the first nodes of a pool in `folder`, and gives their devices."""
    devices = []
    with ExitStack() as undo:
        for number in range(1, SLOW_DISKS + 1):
            images, throttled, point = (folder / kind / f"n{number}" for kind in ("images", "throttled", "nodes"))
            for each in (images, throttled, point):
                each.mkdir(parents=True)
            machine.run("truncate", "--size=1G", images / "disk")
            machine.run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", images / "disk")
            undo.callback(Served(["bindfs", "-f", f"--write-rate={SLOW_RATE}", images, throttled], throttled).kill)
            devices.append(machine.run("losetup", "--find", "--show", throttled / "disk").strip())
            undo.callback(machine.run, "losetup", "--detach", devices[-1])
            machine.run("mount", "-o", "noatime", devices[-1], point)
            undo.callback(machine.run, "umount", point)
        yield devices


class OnSlowDisks(Mendfs):
    def start(self) -> None:
        self.disks = ExitStack()
        self.devices = self.disks.enter_context(slow_disks(self.folder))
        super().start()

    def stop(self) -> None:
        super().stop()
        self.disks.close()

    def disk_requests(self) -> int:
        """The reads and writes that the slow disks have had."""
        counts = [Path("/sys/block", Path(device).name, "stat").read_text().split() for device in self.devices]
        return sum(int(fields[0]) + int(fields[4]) for fields in counts)

    def slow_bytes(self) -> int:
        return sum(chunk.stat().st_size for chunk in self.folder.glob("nodes/n[1-4]/*/chunks-*/*"))


def tiers(bench: Bench) -> None:
    def add_fsync(pool: Mendfs, subject: str) -> None:
        seconds = workloads.fsync_latencies(pool.root / "log", bench.seconds)
        bench.figures.add(subject, "fsync-median", statistics.median(seconds) * 1000)
        bench.figures.add(subject, "fsync-rate", len(seconds) / sum(seconds))

    alone = Mendfs(bench.folder / "tiers", bench.binary, pool_file(QUICK))
    with alone.running():
        add_fsync(alone, "tiers alone")
    for subject, keys in (("tiers unmarked", ""), ("tiers marked", "slow = true")):
        text = pool_file([keys] * SLOW_DISKS + QUICK, policies=POLICIES)
        pool = OnSlowDisks(bench.folder / "tiers", bench.binary, text)
        with pool.running():
            add_fsync(pool, subject)
            (pool.root / "log").unlink()
            bench.figures.add(subject, "idle-requests", requests_while_idle(pool))


def requests_while_idle(pool: OnSlowDisks) -> int:
    """After a file has moved to the slow disks by its age. The kernel forgets their folders, as it may at any time."""
    workloads.write_mib_per_second(pool.root / "large", 8 * MIB)
    machine.wait_until("the file has moved", lambda: pool.slow_bytes() >= 16 * MIB, 120, 0.5)
    time.sleep(2)
    pool.make_durable()
    time.sleep(2)
    for node in pool.folder.glob("nodes/*"):
        machine.flush_disk(node)
    before = pool.disk_requests()
    machine.drop_caches(pool.folder)
    time.sleep(IDLE_SECONDS)
    return pool.disk_requests() - before
