"""Work on a mounted filesystem, with incompressible data. Each function times only its own work."""

import json
import os
import random
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import machine
from .machine import KIB, MIB

BLOCK_BYTES = 4 * KIB
FILES_IN_A_FOLDER = 1000


def fio(file: Path | None, size_bytes: int, pattern: str, *options: str) -> float:
    """Bytes a second. A job that writes ends with an fsync, which its time includes."""
    common = ["--name=job", "--ioengine=psync", "--fallocate=none", "--end_fsync=1", "--output-format=json"]
    named = ["--filename=" + str(file).replace(":", r"\:")] if file else []
    report = machine.run("fio", *common, *named, f"--size={size_bytes}", f"--rw={pattern}", *options)
    job = json.loads(report[report.index("{") :])["jobs"][0]
    return float(job["write" if "write" in pattern else "read"]["bw_bytes"])


def write_mib_per_second(file: Path, size_bytes: int) -> float:
    return fio(file, size_bytes, "write", "--bs=1M") / MIB


def direct_write_mib_per_second(file: Path, size_bytes: int) -> float:
    """The most that a disk takes: round the page cache, with several writes under way."""
    return fio(file, size_bytes, "write", "--bs=1M", "--direct=1", "--ioengine=libaio", "--iodepth=8") / MIB


def read_mib_per_second(file: Path) -> float:
    return fio(file, file.stat().st_size, "read", "--bs=1M") / MIB


def random_blocks_per_second(file: Path, pattern: str, most_seconds: float) -> float:
    """No block is touched twice, so no cache can absorb the work."""
    return fio(file, file.stat().st_size, pattern, "--bs=4k", f"--runtime={most_seconds * 1000:.0f}ms") / BLOCK_BYTES


def blocks_per_second_together(file: Path, pattern: str, jobs: int, most_seconds: float) -> float:
    """Each job has its own part of the file."""
    part_bytes = file.stat().st_size // jobs // BLOCK_BYTES * BLOCK_BYTES
    shares = [f"--numjobs={jobs}", f"--offset_increment={part_bytes}", "--group_reporting", "--thread"]
    timing = ["--bs=4k", f"--runtime={most_seconds * 1000:.0f}ms"]
    return fio(file, part_bytes, pattern, *shares, *timing) / BLOCK_BYTES


def synced_blocks_per_second(folder: Path, writers: int, size_bytes: int, most_seconds: float) -> float:
    """Each writer has a file of its own, since the kernel lets one FUSE file have only one sync at a time."""
    jobs = [f"--directory={folder}", f"--numjobs={writers}", "--group_reporting", "--thread"]
    folder.mkdir()
    fio(None, size_bytes // writers, "write", *jobs, "--bs=512k")
    timing = ["--bs=4k", "--fdatasync=1", f"--runtime={most_seconds * 1000:.0f}ms"]
    return fio(None, size_bytes // writers, "randwrite", *jobs, *timing) / BLOCK_BYTES


def overwrite_at_random(file: Path, times: int) -> None:
    """The frequent fsync keeps the kernel from merging the blocks into sequential writes."""
    size_bytes = file.stat().st_size
    fio(file, size_bytes, "randwrite", "--bs=4k", "--norandommap", "--fsync=512", f"--io_size={size_bytes * times}")


def create_files(root: Path, count: int, *, in_tree: bool = False, most_seconds: float = float("inf")) -> int:
    """Writes files of one block until `count` or the time is reached, and says how many."""
    noise = memoryview(random.Random(1).randbytes(MIB + BLOCK_BYTES))
    deadline = time.monotonic() + most_seconds
    folder = root
    for number in range(count):
        if time.monotonic() > deadline:
            return number
        if in_tree and number % FILES_IN_A_FOLDER == 0:
            branch, leaf = divmod(number // FILES_IN_A_FOLDER, 32)
            folder = root / str(branch) / str(leaf)
            folder.mkdir(parents=True)
        descriptor = os.open(f"{folder}/file-{number}", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        try:
            start = number * 4099 % MIB
            os.write(descriptor, noise[start : start + BLOCK_BYTES])
        finally:
            os.close(descriptor)
    return count


def count_files(folder: str | Path) -> int:
    """Lists a tree with every file's attributes, as `ls -lR` does."""
    with os.scandir(folder) as entries:
        return sum(count_files(entry.path) if entry.is_dir() else entry.stat().st_nlink for entry in entries)


def fsync_latencies(file: Path, most_seconds: float) -> list[float]:
    """Seconds for each append of one block with its fsync."""
    seconds: list[float] = []
    deadline = time.monotonic() + most_seconds
    with file.open("wb", buffering=0) as log:
        while len(seconds) < 2 or time.monotonic() < deadline:
            block = random.randbytes(BLOCK_BYTES)
            start = time.perf_counter()
            log.write(block)
            os.fsync(log.fileno())
            seconds.append(time.perf_counter() - start)
    return seconds


def appends_per_second(file: Path, append_bytes: int, count: int, most_seconds: float) -> float:
    """One `write` for each append to a new file. The time includes an fsync at the end."""
    noise = memoryview(random.Random(3).randbytes(MIB + append_bytes))
    done, start = 0, time.perf_counter()
    with file.open("ab", buffering=0) as log:
        while done == 0 or (done < count and time.perf_counter() - start < most_seconds):
            offset = done * 4099 % MIB
            log.write(noise[offset : offset + append_bytes])
            done += 1
        os.fsync(log.fileno())
    return done / (time.perf_counter() - start)


def read_latencies(file: Path, meanwhile: Callable[[], object]) -> list[float]:
    """Seconds for each read of a random block, none of them twice, for as long as `meanwhile` runs."""
    seconds: list[float] = []
    offsets = list(range(0, file.stat().st_size, BLOCK_BYTES))
    random.Random(2).shuffle(offsets)
    with file.open("rb", buffering=0) as source, ThreadPoolExecutor(1) as background:
        os.posix_fadvise(source.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        other_work = background.submit(meanwhile)
        while len(seconds) < 2 or (offsets and not other_work.done()):
            start = time.perf_counter()
            os.pread(source.fileno(), BLOCK_BYTES, offsets.pop())
            seconds.append(time.perf_counter() - start)
        other_work.result()
    return seconds


def median_and_tail_ms(seconds: list[float]) -> tuple[float, float]:
    """The median and the 99th percentile."""
    return statistics.median(seconds) * 1000, statistics.quantiles(seconds, n=100, method="inclusive")[98] * 1000
