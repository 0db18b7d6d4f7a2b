"""What is done to a new filesystem to get each row's figures."""

import os
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from pathlib import Path

from lib import database

from . import machine, workloads
from .figures import Figures
from .machine import GIB, MIB
from .mendfs import Mendfs
from .systems import Coded, Disk, System
from .workloads import BLOCK_BYTES

LARGE_FILE_ROWS = (
    *("write", "read", "random-read", "parallel-read", "degraded-read"),
    *("rebuild", "repair-latency", "random-write"),
)
APPEND_BYTES = {"append-4k": BLOCK_BYTES, "append-64": 64}
APPENDS = 200_000
SMALL_WRITE_ROWS = ("create", "fsync", "fdatasync", *APPEND_BYTES)
TREE = Path("/usr/include")
GROWTH_SIZES = {"grow-bytes": (1, 10), "grow-directory": (20_000, 200_000), "grow-tree": (100_000, 1_000_000)}
SMALL_FILES = 5000
STORED_PER_BYTE = 1.5
COMPACTED_SPACE = 1.25
COMPACTION_PATIENCE_SECONDS = 60


@dataclass(frozen=True)
class Bench:
    rows: frozenset[str]
    seconds: float
    scale: float
    folder: Path
    binary: Path
    figures: Figures

    def scaled_bytes(self, full_bytes: int) -> int:
        return max(4, round(full_bytes * self.scale / MIB)) * MIB

    def scaled_count(self, full_count: int) -> int:
        return max(1, round(full_count * self.scale))


def large_file(bench: Bench, system: System) -> None:
    """All the rows that work on one file of 1 GiB."""
    file, size_bytes = system.root / "large", bench.scaled_bytes(GIB)

    def cold(row: str, measure: Callable[[], float]) -> None:
        if row in bench.rows:
            system.make_cold()
            bench.figures.add_with_memory(system, row, measure())

    empty_bytes = system.stored_bytes()
    machine.drop_caches(system.folder)
    bench.figures.add_with_memory(system, "write", workloads.write_mib_per_second(file, size_bytes))
    system.make_durable()
    bench.figures.add(system.name, "space-empty", empty_bytes / MIB)
    bench.figures.add(system.name, "space-large", (system.stored_bytes() - empty_bytes) / size_bytes)
    if isinstance(system, Disk):
        direct = system.root / "direct"
        bench.figures.add(system.name, "direct-write", workloads.direct_write_mib_per_second(direct, size_bytes))
        direct.unlink()
    cold("read", lambda: workloads.read_mib_per_second(file))
    cold("random-read", lambda: workloads.random_blocks_per_second(file, "randread", bench.seconds))
    cold("parallel-read", lambda: workloads.blocks_per_second_together(file, "randread", 16, bench.seconds))
    if isinstance(system, Coded) and "degraded-read" in bench.rows:
        with system.two_nodes_lost():
            cold("degraded-read", lambda: workloads.read_mib_per_second(file))
    if isinstance(system, Coded) and "rebuild" in bench.rows:
        seconds, read_per_byte = system.rebuild_node()
        bench.figures.add_with_memory(system, "rebuild", seconds)
        bench.figures.add(system.name, "rebuild-reads", read_per_byte)
    if isinstance(system, Mendfs) and "repair-latency" in bench.rows:
        reads_during_repair(bench, system, file)
    cold("random-write", lambda: workloads.random_blocks_per_second(file, "randwrite", bench.seconds))


def reads_during_repair(bench: Bench, pool: Mendfs, file: Path) -> None:
    def unrepaired(name: str) -> None:
        pool.make_cold()
        add_latencies(bench, pool, name, workloads.read_latencies(file, lambda: time.sleep(min(bench.seconds, 2))))

    unrepaired("idle-read")
    with pool.nodes_lost("n1"):
        unrepaired("away-read")
    pool.remount()
    pool.delete_node()
    add_latencies(bench, pool, "repair-read", workloads.read_latencies(file, lambda: pool.command("repair")))


def add_latencies(bench: Bench, system: System, name: str, seconds: list[float]) -> None:
    median_ms, tail_ms = workloads.median_and_tail_ms(seconds)
    bench.figures.add_with_memory(system, f"{name}-median", median_ms)
    bench.figures.add(system.name, f"{name}-tail", tail_ms, f"(of {len(seconds):,})")


def files_per_second(system: System, create: Callable[[], int]) -> tuple[int, float]:
    """How many files were made, and the rate up to the moment when all were durable."""
    machine.drop_caches(system.folder)
    start = time.perf_counter()
    count = create()
    system.make_durable()
    return count, count / (time.perf_counter() - start)


def small_writes(bench: Bench, system: System) -> None:
    if "create" in bench.rows:
        empty_bytes, wanted = system.stored_bytes(), bench.scaled_count(SMALL_FILES)
        count, rate = files_per_second(
            system, lambda: workloads.create_files(system.root, wanted, most_seconds=2 * bench.seconds)
        )
        bench.figures.add_with_memory(system, "create", rate)
        bench.figures.add(system.name, "create-count", count)
        bench.figures.add(system.name, "space-small", (system.stored_bytes() - empty_bytes) / (count * BLOCK_BYTES))
    if "fsync" in bench.rows:
        add_latencies(bench, system, "fsync", workloads.fsync_latencies(system.root / "log", min(bench.seconds, 3)))
    for writers in (1, 8) if "fdatasync" in bench.rows else ():
        folder, size_bytes = system.root / f"tables-{writers}", bench.scaled_bytes(64 * MIB)
        rate = workloads.synced_blocks_per_second(folder, writers, size_bytes, bench.seconds)
        bench.figures.add_with_memory(system, f"fdatasync-{writers}", rate)
    for row, append_bytes in APPEND_BYTES.items():
        if row in bench.rows:
            machine.drop_caches(system.folder)
            count = bench.scaled_count(APPENDS)
            rate = workloads.appends_per_second(system.root / row, append_bytes, count, bench.seconds)
            bench.figures.add_with_memory(system, row, rate)


def tree(bench: Bench, system: System) -> None:
    """Unpacks, reads and removes a real tree of small files. Its archive is in memory."""
    archive = subprocess.run(["tar", "-c", "-C", TREE.parent, TREE.name], check=True, capture_output=True).stdout
    count, copy = sum(len(files) for _, _, files in os.walk(TREE)), system.root / TREE.name

    def durably(*command: str | Path, given: bytes = b"") -> None:
        subprocess.run(command, input=given, check=True, timeout=machine.LONGEST_COMMAND_SECONDS)
        system.make_durable()

    def read() -> None:
        # tar reads no data if it writes to /dev/null.
        machine.run("bash", "-o", "pipefail", "-c", 'tar -c -C "$0" . | cat >/dev/null', copy)

    def cold(name: str, work: Callable[[], None]) -> None:
        system.make_cold()
        bench.figures.add_with_memory(system, name, count / machine.seconds_for(work))

    cold("unpack", lambda: durably("tar", "-x", "-C", system.root, given=archive))
    cold("tree-read", read)
    if isinstance(system, Coded):
        with system.two_nodes_lost():
            cold("degraded-tree-read", read)
    cold("remove", lambda: durably("rm", "-r", copy))


def transactions(bench: Bench, system: System) -> None:
    """PostgreSQL at its defaults, with ten branches and four clients."""
    cluster = database.Cluster(system.root, system.folder, is_cramped=False)
    pgbench = [str(database.program("pgbench")), *cluster.address]
    with cluster.running():
        machine.run(*pgbench, "--initialize", f"--scale={bench.scaled_count(10)}", "postgres")
        system.make_durable()
        report = machine.run(*pgbench, f"--client={database.CLIENTS}", f"--time={ceil(2 * bench.seconds)}", "postgres")
    bench.figures.add_with_memory(system, "pgbench", float(report.partition("tps = ")[2].split()[0]))


def growth(bench: Bench, row: str, size: int) -> None:
    """Rates are in MiB a second for one large file, and otherwise in files a second."""
    pool = Mendfs(bench.folder / row, bench.binary)

    def add(name: str, value: float) -> None:
        bench.figures.add_with_memory(pool, name, value, subject=f"{row} {size}")

    with pool.running():
        if row == "grow-bytes":
            amount = bench.scaled_bytes(size * GIB) // MIB
            add("write", workloads.write_mib_per_second(pool.root / "large", amount * MIB))
            pool.make_durable()
        else:
            amount = bench.scaled_count(size)
            in_tree = row == "grow-tree"
            add("write", files_per_second(pool, lambda: workloads.create_files(pool.root, amount, in_tree=in_tree))[1])
        add("mount", pool.timed_mount(without_index=False))
        if row != "grow-bytes":
            start = time.perf_counter()
            if (listed := workloads.count_files(pool.root)) != amount:
                raise machine.BenchError(f"{listed} files are listed, of {amount}")
            add("list", amount / (time.perf_counter() - start))
        add("repair", amount / pool.rebuild_node()[0])
        add("index", amount / pool.timed_mount(without_index=True))


def overwrites(bench: Bench) -> None:
    """Space and read speed after a file has been overwritten at random ten times over."""
    pool = Mendfs(bench.folder / "overwrite", bench.binary)
    file, size_bytes = pool.root / "large", bench.scaled_bytes(256 * MIB)

    def add(name: str, value: float) -> None:
        bench.figures.add_with_memory(pool, name, value, subject="overwrite")

    def space() -> float:
        return pool.stored_bytes() / (size_bytes * STORED_PER_BYTE)

    with pool.running():
        workloads.write_mib_per_second(file, size_bytes)
        pool.make_durable()
        add("space-before", space())
        pool.make_cold()
        add("read-before", workloads.read_mib_per_second(file))
        workloads.overwrite_at_random(file, times=10)
        pool.make_durable()
        add("space-at-once", space())
        start = time.perf_counter()
        while space() > COMPACTED_SPACE and time.perf_counter() - start < COMPACTION_PATIENCE_SECONDS:
            time.sleep(0.5)
        add("settling", time.perf_counter() - start)
        add("space-after", space())
        pool.make_cold()
        add("read-after", workloads.read_mib_per_second(file))
