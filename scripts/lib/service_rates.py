"""Reads a pool's files at given rates, and says what was delivered."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lib.scratch import MIB, Pool

Demand = list[float]


def read_part(path: Path, start: int, length: int, rate: float | None, began: float) -> float:
    """Returns when it ended, in seconds since `began`. With a `rate`, it reads no faster than that."""
    with path.open("rb") as file:
        for done in range(0, length, MIB):
            piece = os.pread(file.fileno(), min(MIB, length - done), start + done)
            if rate:
                time.sleep(max(0.0, began + (done + len(piece)) / rate - time.monotonic()))
    return time.monotonic() - began


def deliver(pool: Pool, demand: Demand, file_bytes: int, bandwidth: int, readers: int) -> Demand:
    """Each file's delivered rate, in units of one node's. All are read for about the same time."""
    pool.go_cold()
    is_mix = sum(wanted > 0 for wanted in demand) > 1
    part_bytes = file_bytes // readers
    lengths = [int(part_bytes * wanted / max(demand)) for wanted in demand]
    with ThreadPoolExecutor(len(demand) * readers) as threads:
        began = time.monotonic()
        started = []
        for path, wanted, length in zip(pool.digests, demand, lengths, strict=True):
            rate = wanted * bandwidth / readers if is_mix else None
            starts = (number * part_bytes for number in range(readers))
            started.append([threads.submit(read_part, path, start, length, rate, began) for start in starts])
        seconds = [max(reader.result() for reader in of_file) for of_file in started]
    amounts = (length * readers / bandwidth for length in lengths)
    return [amount / took for amount, took in zip(amounts, seconds, strict=True)]
