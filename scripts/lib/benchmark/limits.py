"""Whether a busy pool keeps within its memory, and its dead space within bounds."""

import os
import random
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from . import machine, workloads
from .machine import GIB, MIB
from .mendfs import Mendfs, pool_file
from .scenarios import Bench

MEMORY_MIB = (96, 256, 1024)
CHURN_SECONDS = 20


def memory(bench: Bench, mib: int) -> None:
    """Single rates, and then all kinds of work at once on one mount."""
    text = pool_file(top=f'memory = "{mib} MiB"', policies='[policy.other]\ncode = "rs"\ntolerate = 2')
    pool = Mendfs(bench.folder / "memory", bench.binary, text)
    size_bytes = bench.scaled_bytes(GIB // 2)
    large, shredded, moved = (pool.root / name for name in ("large", "shredded", "moved"))

    def add(name: str, value: float) -> None:
        bench.figures.add_with_memory(pool, name, value, subject=f"memory {mib}")

    with pool.running():
        add("write", workloads.write_mib_per_second(large, size_bytes))
        workloads.write_mib_per_second(shredded, size_bytes // 8)
        workloads.write_mib_per_second(moved, size_bytes // 2)
        pool.make_cold()
        add("read", workloads.read_mib_per_second(large))
        add("rebuild", pool.rebuild_node()[0])
        pool.delete_node()
        shares = ["--numjobs=4", f"--offset_increment={size_bytes // 4}"]
        jobs: list[Callable[[], object]] = [
            lambda: workloads.fio(large, size_bytes // 4, "read", "--bs=1M", *shares),
            lambda: workloads.write_mib_per_second(pool.root / "new", size_bytes),
            lambda: workloads.create_files(pool.root, bench.scaled_count(50_000), in_tree=True),
            lambda: workloads.overwrite_at_random(shredded, times=2),
            lambda: [pool.command("repair"), machine.run(pool.binary, "policy", "set", moved, "other")],
            lambda: pool.command("scrub"),
        ]
        with ThreadPoolExecutor(len(jobs)) as threads:
            add("mix", machine.seconds_for(lambda: list(threads.map(lambda job: job(), jobs))))


def churn(bench: Bench) -> None:
    """Rewrites a file of 1 MiB as fast as it can, beside a log that gets a line each second."""
    pool = Mendfs(bench.folder / "churn", bench.binary)
    samples: list[tuple[int, int]] = []
    data, written_bytes = random.randbytes(MIB), 0
    with pool.running(), (pool.root / "log").open("wb", buffering=0) as log:
        for _ in range(bench.scaled_count(CHURN_SECONDS)):
            log.write(b"tick\n" * 800)
            os.fsync(log.fileno())
            tock = time.monotonic() + 1
            while time.monotonic() < tock:
                written_bytes += (pool.root / "file").write_bytes(data)
            chunks = machine.allocated_bytes(*pool.folder.glob("nodes/*/*/chunks-*"), pool.pool)
            samples.append((chunks, machine.allocated_bytes(pool.folder / "nodes")))
    bench.figures.add("churn", "written", written_bytes / MIB)
    for name, amounts in zip(("chunks", "all"), zip(*samples, strict=True), strict=True):
        bench.figures.add("churn", f"{name}-median", statistics.median(amounts) / MIB)
        bench.figures.add("churn", f"{name}-most", max(amounts) / MIB)
