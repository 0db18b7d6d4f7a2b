"""The machine under the benchmark: its programs, caches, processes and description."""

import mmap
import os
import platform
import shutil
import subprocess
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
CHECKOUT = Path(__file__).resolve().parents[3]
LONGEST_COMMAND_SECONDS = 1800


class BenchError(Exception):
    """A step failed. The message is for the user."""


def run(*command: str | Path) -> str:
    """The standard output of a command that must succeed."""
    shown = " ".join(map(str, command))
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            check=False,
            capture_output=True,
            text=True,
            timeout=LONGEST_COMMAND_SECONDS,
        )
    except subprocess.TimeoutExpired as error:
        raise BenchError(f"`{shown}` did not end") from error
    if done.returncode != 0:
        raise BenchError(f"`{shown}` failed: {(done.stderr or done.stdout).strip()}")
    return done.stdout


def install(packages: Iterable[str]) -> None:
    """Installs the Debian packages that are missing. Elsewhere, the user has installed their equivalents."""
    if shutil.which("apt-get") is None:
        return
    listing = run("dpkg-query", "--show", "--showformat=${db:Status-Status} ${Package}\n").splitlines()
    missing = sorted(package for package in set(packages) if f"installed {package}" not in listing)
    if missing:
        run("apt-get", "update")
        run("env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "--yes", "--no-install-recommends", *missing)


def wait_until(
    what: str, holds: Callable[[], bool], patience_seconds: float = 900, pause_seconds: float = 0.002
) -> None:
    deadline = time.monotonic() + patience_seconds
    while not holds():
        if time.monotonic() > deadline:
            raise BenchError(f"gave up waiting until {what}")
        time.sleep(pause_seconds)


def seconds_for(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def flush_disk(folder: Path) -> None:
    run("sync", "--file-system", folder)


def drop_caches(folder: Path) -> None:
    flush_disk(folder)
    Path("/proc/sys/vm/drop_caches").write_text("3")
    # A virtual machine may give free memory back to its host, and whichever system came next would pay to regain it.
    touched_bytes = min(2 * GIB, os.sysconf("SC_AVPHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2)
    mmap.mmap(-1, touched_bytes, mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


def allocated_bytes(*folders: Path) -> int:
    """Blocks on disk, directories included and hard links counted once."""
    # du fails when a file goes while it looks, which background work may cause; its total is still right.
    listing = subprocess.run(
        ["du", "--summarize", "--total", "-B1", *folders], check=False, capture_output=True, text=True
    )
    return int(listing.stdout.splitlines()[-1].split()[0])


def process_figure(pids: Iterable[int], file: str, key: str) -> int:
    """The sum over processes of one figure in a file of /proc. A process that has ended adds nothing."""
    total = 0
    for pid in pids:
        with suppress(FileNotFoundError, ProcessLookupError):
            lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
            total += sum(int(line.split()[1]) for line in lines if line.startswith(f"{key}:"))
    return total


def reset_peak_memory(pids: Iterable[int]) -> None:
    for pid in pids:
        with suppress(FileNotFoundError, ProcessLookupError):
            Path(f"/proc/{pid}/clear_refs").write_text("5")


def describe(folder: Path) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next(
        (line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    filesystem = run("findmnt", "--noheadings", "--output=FSTYPE", "--target", folder).split()[-1]
    kernel = platform.release().partition("-")[0]
    return f"{os.cpu_count()} cores of {model}, {memory_bytes / GIB:.0f} GiB of memory, Linux {kernel}, {filesystem}"
