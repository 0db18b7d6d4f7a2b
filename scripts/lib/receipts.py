"""What a storm's writer has begun and what `fsync` has acknowledged, and so what a read of its files may return.

Each writer has a folder in the pool, and a change log outside it that any process can follow. It enters a change
before it begins, and a receipt once `fsync` has returned. A change without a receipt may show wholly, partly or not at
all.
"""

import json
import random
from dataclasses import dataclass
from pathlib import Path

from lib.sandbox import now
from lib.scratch import Document

# A file as the writes that made it, each an offset, a length and the seed of its bytes. None is no file.
Version = list[list[int]] | None
Change = dict[str, Version]
PAGE_BYTES = 4096


def noise(seed: int, length: int) -> bytes:
    return random.Random(seed).randbytes(length)


def content(version: Version) -> bytes | None:
    if version is None:
        return None
    data = bytearray()
    for offset, length, seed in version:
        data[offset : offset + length] = noise(seed, length)
    return bytes(data)


def mismatch(data: bytes | None, versions: list[Version]) -> str | None:
    """Why `data` is neither one of the versions nor a step on the way between them, if it is not."""
    contents = [content(version) for version in versions]
    if data in contents:
        return None
    if data is None:
        return "is missing"
    if not any(contents):
        return "should not exist"
    files = [each or b"" for each in contents]
    shortest, longest = min(map(len, files)), max(map(len, files))
    if not shortest <= len(data) <= longest:
        return f"has {len(data)} bytes, and should have {' or '.join(str(len(file)) for file in files)}"
    for start in range(0, len(data), PAGE_BYTES):
        page = slice(start, start + PAGE_BYTES)
        if all(data[page] != file[page] for file in files):
            for offset, byte in enumerate(data[page], start):
                is_hole = byte == 0 and offset >= shortest
                if not is_hole and all(offset >= len(file) or file[offset] != byte for file in files):
                    return f"has a wrong byte at {offset}"
    return None


@dataclass
class Receipt:
    """A `visit` is a writer's time on one mount, from opening it until the first error."""

    machine: str
    visit: float
    begun_at: float
    at: float


class ChangeLog:
    """Knows what had been entered at the last `follow`."""

    def __init__(self, path: Path) -> None:
        path.touch()
        self.name = path.stem
        self.machine = path.stem.split("-")[0]
        self.path = path
        self.read_bytes = 0
        self.changes: list[Change] = []
        self.receipts: dict[int, Receipt] = {}
        self.begun_at = 0.0
        # The numbers of the changes to each name.
        self.history: dict[str, list[int]] = {}
        self.files: dict[str, list[list[int]]] = {}
        self.in_doubt: set[str] = set()

    def enter(self, entry: Document) -> None:
        with self.path.open("a") as file:
            file.write(json.dumps(entry | {"at": now()}) + "\n")
        self.follow()

    def follow(self) -> int:
        """Returns a mark: the number of the changes that were over by now, with a receipt or for good without."""
        with self.path.open("rb") as file:
            file.seek(self.read_bytes)
            lines = file.read().split(b"\n")[:-1]
        for line in lines:
            self.read_bytes += len(line) + 1
            self.take(json.loads(line))
        return len(self.changes) - (not self.is_complete())

    def take(self, entry: Document) -> None:
        if "change" in entry:
            for name in entry["change"]:
                self.history.setdefault(name, []).append(len(self.changes))
                self.in_doubt.add(name)
            self.changes.append(entry["change"])
            self.begun_at = entry["at"]
            return
        self.receipts[len(self.changes) - 1] = Receipt(self.machine, entry["visit"], self.begun_at, entry["at"])
        for name, version in self.changes[-1].items():
            self.in_doubt.remove(name)
            self.files.pop(name, None)
            if version:
                self.files[name] = version

    def is_complete(self) -> bool:
        return not self.changes or len(self.changes) - 1 in self.receipts

    def versions(self, name: str, mark: int) -> list[Version]:
        """The last version that had a receipt at `mark`, and all that were begun after it."""
        versions: list[Version] = [None]
        for number in self.history.get(name, []):
            if number < mark and number in self.receipts:
                versions.clear()
            versions.append(self.changes[number][name])
        return versions
