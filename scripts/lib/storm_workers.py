"""The writers and readers of a storm. Each is a process that uses one machine's mount point, whatever is there.

    storm_workers.py write|read|share|audit MOUNT LOGS NAME SEED [coherent]

A worker exits with 1 at the first wrong read. At SIGTERM, or at the end of an audit, it leaves its counts in LOGS.
On a `coherent` mount, reads go through the page cache, and none may be old.
"""

import contextlib
import errno
import json
import os
import random
import signal
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from lib.receipts import Change, ChangeLog, content, mismatch, noise
from lib.sandbox import mendfs_mounts, now
from lib.scratch import MIB, Failure, run_script
from lib.storm_shared_files import SharedFiles

# What a mount may answer when it is cut off, fenced or dead.
EXCUSED = {errno.EIO, errno.EROFS, errno.ENOTCONN, errno.ECONNABORTED}
MOST_FILES = 24
MOST_WRITES_TO_A_FILE = 6
WRITE_PAUSE_SECONDS = 0.25
READ_PAUSE_SECONDS = 0.05


@contextlib.contextmanager
def opened(path: str | Path, flags: int, folder: int | None = None) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o644, dir_fd=folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def is_mendfs(descriptor: int) -> bool:
    return int(Path(f"/proc/self/fdinfo/{descriptor}").read_text().split("mnt_id:")[1].split()[0]) in mendfs_mounts()


class Visit:
    """Works through one descriptor of a mount's root, so never on another mount, nor in the bare directory."""

    def __init__(self, root: int, counts: Counter[str], is_coherent: bool) -> None:
        self.is_coherent = is_coherent
        self.root = root
        self.counts = counts
        self.since = now()

    def read(self, log: ChangeLog, name: str) -> bytes | None:
        try:
            descriptor = os.open(f"{log.name}/{name}", os.O_RDONLY, dir_fd=self.root)
        except FileNotFoundError:
            return None
        with open(descriptor, "rb", buffering=0) as file:
            if not self.is_coherent:
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            return file.readall()

    def write(self, path: str, offset: int, data: bytes, flags: int) -> None:
        with opened(path, os.O_WRONLY | flags, self.root) as file:
            while data:
                written = os.pwrite(file, data, offset)
                offset, data = offset + written, data[written:]
            os.fsync(file)

    def judge(self, log: ChangeLog, name: str, data: bytes | None, mark: int) -> None:
        """`mark` is from before the read."""
        log.follow()
        fault = mismatch(data, log.versions(name, mark))
        if not fault:
            self.counts["verified reads"] += 1
            return
        complaint = f"at {now():.2f}, {log.name}/{name} {fault}"
        if mismatch(data, log.versions(name, 0)):
            raise Failure(complaint)
        if self.is_coherent:
            raise Failure(f"{complaint}: the read is stale, or an acknowledged change is lost")
        # The file was once so. Only a former owner may still show that, and it can acknowledge nothing.
        print(f"{complaint}, so this mount must be a former owner's", flush=True)
        self.counts["old reads from a former owner"] += 1
        self.write(f"probe-{os.getpid()}", 0, b"?", os.O_CREAT)
        raise Failure(f"{complaint}: an acknowledged change is lost")

    def verify(self, log: ChangeLog, name: str) -> None:
        mark = log.follow()
        self.judge(log, name, self.read(log, name), mark)

    def verify_folder(self, log: ChangeLog, pause_seconds: float = 0) -> None:
        mark, expected = log.follow(), set(log.files)
        with opened(log.name, os.O_DIRECTORY, self.root) as folder:
            listed = set(os.listdir(folder))
        for name in expected - listed:
            self.judge(log, name, None, mark)
        for name in sorted(listed):
            self.verify(log, name)
            time.sleep(pause_seconds)

    def audit(self, log: ChangeLog) -> None:
        """For a log whose writer is at rest."""
        self.verify_folder(log)
        if not log.is_complete() and len(rename := log.changes[-1]) == 2:
            found = [self.read(log, name) for name in rename]
            before, after = ([content(files.get(name)) for name in rename] for files in (log.files, rename))
            if found not in (before, after):
                raise Failure(f"in {log.name}, the rename of {' to '.join(rename)} is half done")


class Writer:
    def __init__(self, visit: Visit, log: ChangeLog, chance: random.Random) -> None:
        self.visit = visit
        self.log = log
        self.chance = chance

    @contextlib.contextmanager
    def changing(self, kind: str, change: Change) -> Iterator[None]:
        # A change must not hide the loss of an earlier one.
        for name in change:
            self.visit.verify(self.log, name)
        self.log.enter({"change": change})
        yield
        self.log.enter({"visit": self.visit.since})
        self.visit.counts[kind] += 1

    def write(self, kind: str, name: str, offset: int, flags: int) -> None:
        length, seed = round(MIB ** self.chance.uniform(0.3, 1)), self.chance.getrandbits(48)
        with self.changing(kind, {name: [*self.log.files.get(name, []), [offset, length, seed]]}):
            self.visit.write(f"{self.log.name}/{name}", offset, noise(seed, length), flags)

    def rename(self, name: str, target: str) -> None:
        change: Change = {name: None, target: self.log.files[name]}
        with opened(self.log.name, os.O_DIRECTORY, self.visit.root) as folder, self.changing("renames", change):
            os.rename(name, target, src_dir_fd=folder, dst_dir_fd=folder)
            os.fsync(folder)

    def delete(self, name: str) -> None:
        with opened(self.log.name, os.O_DIRECTORY, self.visit.root) as folder, self.changing("deletes", {name: None}):
            # A name in doubt may be gone. Making it first gives `fsync` a change to acknowledge in any case.
            if name in self.log.in_doubt:
                os.close(os.open(name, os.O_WRONLY | os.O_CREAT, 0o644, dir_fd=folder))
            os.unlink(name, dir_fd=folder)
            os.fsync(folder)

    def step(self) -> None:
        files, new_name = self.log.files, f"file-{len(self.log.changes)}"
        if self.log.in_doubt:
            return self.delete(min(self.log.in_doubt))
        if len(files) < 2 or self.chance.random() > len(files) / MOST_FILES:
            return self.write("creates", new_name, 0, os.O_CREAT | os.O_EXCL)
        name, other = self.chance.sample(sorted(files), 2)
        length = max(offset + length for offset, length, _ in files[name])
        kind = self.chance.choice(["append", "append", "overwrite", "overwrite", "rename", "delete"])
        if kind == "delete" or len(files[name]) >= MOST_WRITES_TO_A_FILE:
            return self.delete(name)
        if kind == "rename":
            return self.rename(name, self.chance.choice([new_name, other]))
        if kind == "append":
            return self.write("appends", name, length, os.O_APPEND)
        return self.write("overwrites", name, self.chance.randrange(length), 0)


class Worker:
    def __init__(self, point: Path, logs: Path, name: str, seed: str, is_coherent: bool) -> None:
        self.is_coherent = is_coherent
        self.shared_files = SharedFiles(logs)
        self.point = point
        self.name = name
        self.change_logs = {path.stem: ChangeLog(path) for path in sorted(logs.glob("*.changes"))}
        self.chance = random.Random(f"{seed} {name}")
        self.counts: Counter[str] = Counter()
        self.is_stopped = False

    def stop(self, *_: object) -> None:
        self.is_stopped = True

    def write(self, visit: Visit) -> None:
        writer = Writer(visit, self.change_logs[self.name], self.chance)
        visit.audit(writer.log)
        while not self.is_stopped:
            writer.step()
            time.sleep(self.chance.uniform(0, 2 * WRITE_PAUSE_SECONDS))

    def read(self, visit: Visit) -> None:
        while not self.is_stopped:
            visit.verify_folder(self.chance.choice(list(self.change_logs.values())), READ_PAUSE_SECONDS)
            time.sleep(READ_PAUSE_SECONDS)

    def share(self, visit: Visit) -> None:
        while not self.is_stopped:
            self.chance.choice([self.shared_files.count, self.shared_files.append])(visit.root)
            time.sleep(self.chance.uniform(0, 2 * WRITE_PAUSE_SECONDS))

    def keep_at(self, job: str) -> None:
        while not self.is_stopped:
            try:
                with opened(self.point, os.O_DIRECTORY) as root:
                    if is_mendfs(root):
                        jobs = {"write": self.write, "read": self.read, "share": self.share}
                        jobs[job](Visit(root, self.counts, self.is_coherent))
            except OSError as error:
                # Only a client can lose an open file, with its lease.
                if error.errno not in EXCUSED and not (self.is_coherent and error.errno == errno.ESTALE):
                    raise
                if error.errno != errno.ENOTCONN:
                    print(f"at {now():.2f}, {error}", flush=True)
            time.sleep(0.25)

    def audit(self) -> None:
        """No error is excused."""
        with opened(self.point, os.O_DIRECTORY) as root:
            if not is_mendfs(root):
                raise Failure(f"{self.point} is not mounted")
            for log in self.change_logs.values():
                Visit(root, self.counts, self.is_coherent).audit(log)
            if self.is_coherent:
                self.shared_files.audit(root)


def main() -> None:
    job, point, logs, name, seed, *options = sys.argv[1:]
    worker = Worker(Path(point), Path(logs), name, seed, "coherent" in options)
    signal.signal(signal.SIGTERM, worker.stop)
    if job == "audit":
        worker.audit()
    else:
        worker.keep_at(job)
    Path(logs, f"{name}.counts").write_text(json.dumps(worker.counts))


if __name__ == "__main__":
    run_script(main)
