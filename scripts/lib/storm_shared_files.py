"""Two files that all machines of a storm change: a counter under a lock, and a log that is appended to.

What `fsync` has acknowledged is entered in a file outside the pool.
"""

import fcntl
import os
import secrets
from collections import Counter
from pathlib import Path

from lib.sandbox import now
from lib.scratch import Failure

COUNTER, LOG = "counter", "log"
RECORD_BYTES = 96


class SharedFiles:
    def __init__(self, logs: Path) -> None:
        self.logs = logs

    def acknowledged(self, name: str) -> list[str]:
        (self.logs / f"{name}.receipts").touch()
        return (self.logs / f"{name}.receipts").read_text().split("\n")[:-1]

    def acknowledge(self, name: str, text: str) -> None:
        with (self.logs / f"{name}.receipts").open("a") as receipts:
            receipts.write(text + "\n")

    def count(self, root: int) -> None:
        with open(os.open(COUNTER, os.O_RDWR, dir_fd=root), "r+b", buffering=0) as file:
            # Into the page cache, where taking the lock must not leave it.
            file.read()
            fcntl.flock(file, fcntl.LOCK_EX)
            value = self.read_counter(file.fileno()) + 1
            os.pwrite(file.fileno(), b"%20d" % value, 0)
            os.fsync(file)
            self.acknowledge(COUNTER, str(value))

    def read_counter(self, file: int) -> int:
        least = max(map(int, self.acknowledged(COUNTER)), default=0)
        if (value := int(os.pread(file, 20, 0) or 0)) < least:
            raise Failure(f"at {now():.2f}, the counter reads {value}, though {least} was acknowledged")
        return value

    def append(self, root: int) -> None:
        name = secrets.token_hex(8)
        with open(os.open(LOG, os.O_WRONLY | os.O_APPEND, dir_fd=root), "ab", buffering=0) as file:
            file.write((name * (RECORD_BYTES // len(name))).encode())
            os.fsync(file)
            self.acknowledge(LOG, name)

    def audit(self, root: int) -> None:
        with open(os.open(COUNTER, os.O_RDONLY, dir_fd=root), "rb") as file:
            self.read_counter(file.fileno())
        if twice := [value for value, times in Counter(self.acknowledged(COUNTER)).items() if times > 1]:
            raise Failure(f"two machines have both counted up to {twice[0]}")
        with open(os.open(LOG, os.O_RDONLY, dir_fd=root), encoding="latin-1") as log:
            records = Counter(iter(lambda: log.read(RECORD_BYTES), ""))
        for record, times in records.items():
            if times > 1 or record != record[:16] * (RECORD_BYTES // 16):
                raise Failure(f"the record {record!r} is torn, or is in the log twice")
        if lost := set(self.acknowledged(LOG)) - {record[:16] for record in records}:
            raise Failure(f"{len(lost)} acknowledged appends are lost")
