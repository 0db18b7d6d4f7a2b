"""Throw-away pools for the scripts, driven through the mendfs binary. Needs Python 3.11.

A scratch pool takes its costs and policies from a pool file, and never its places: every node is a new directory.
"""

import argparse
import codecs
import contextlib
import csv
import hashlib
import json
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

MIB = 1 << 20
CHECKOUT = Path(__file__).resolve().parents[2]

# A pool file's contents, or what a command prints with --json.
Document = dict[str, Any]


class Failure(Exception):
    """Something that the user is told in one line."""


def run_script(main: Callable[[], None]) -> None:
    try:
        main()
    except (Failure, OSError, subprocess.SubprocessError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def binary() -> str:
    """$MENDFS, or this checkout's release build, or the mendfs that is installed."""
    found = shutil.which(os.environ.get("MENDFS") or CHECKOUT / "target/release/mendfs")
    if not found and not os.environ.get("MENDFS"):
        found = shutil.which("mendfs")
    if not found:
        raise Failure("cannot find mendfs: run `cargo build --release`, or set MENDFS to the program")
    return os.path.abspath(found)


def mendfs(*arguments: str | Path) -> str:
    done = subprocess.run([binary(), *arguments], capture_output=True, text=True, check=False)
    # `status` exits 1 for a pool that is not healthy, and that is an answer too.
    if done.returncode != 0 and not (arguments[0] == "status" and done.stdout):
        raise Failure(f"mendfs {arguments[0]}: {(done.stderr or done.stdout).strip().removeprefix('error: ')}")
    return done.stdout


def ask(*arguments: str | Path) -> Document:
    answer: Document = json.loads(mendfs(*arguments, "--json"))
    return answer


def size(text: str) -> int:
    """Bytes from `512MiB`, `1.5 GB`, `20 MiB/s` or a plain number."""
    match = re.fullmatch(r"(\d+\.?\d*) ?(?:([kmgt])(i?))?b?(?:/s)?", text.strip().lower())
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size above zero, such as 512MiB")
    power = " kmgt".index(match[2] or " ")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def add_dir_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dir", type=Path, help="where to make the scratch nodes (default: the temporary folder)")


def read_pool_file(path: Path) -> Document:
    raw = path.read_bytes()
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(raw.decode("utf-16" if is_wide else "utf-8-sig"))
    except ValueError as error:
        raise Failure(f"{path}: {error}") from error


def numbered_nodes(count: int) -> list[Document]:
    return [{"name": f"n{number}"} for number in range(1, count + 1)]


def without(table: Document, *keys: str) -> Document:
    return {key: value for key, value in table.items() if key not in keys}


def toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{toml(key)} = {toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def print_table(rows: list[list[str]], text_columns: int = 1) -> None:
    """The first row is the headings. Columns after the first `text_columns` hold figures."""
    rows = [[cell if cell.isprintable() else ascii(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.ljust(width) if column < text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        print("  " + "  ".join(cells).rstrip(), flush=True)


def write_csv(headings: list[str], rows: Iterable[Sequence[object]], file: TextIO = sys.stdout) -> None:
    """Text stays text: it can neither steer a terminal, nor pass for a formula in a spreadsheet."""

    def inert(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        text = cell if cell.isprintable() else ascii(cell)
        return "'" + text if text.startswith(("=", "+", "-", "@")) else text

    csv.writer(file, lineterminator="\n").writerows([headings, *(map(inert, row) for row in rows)])


def timed(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def kernel_io(pid: int) -> dict[str, int]:
    """What a process has read and written, with those of its children that have ended."""
    lines = Path(f"/proc/{pid}/io").read_text().splitlines()
    return {key: int(value) for key, value in (line.split(": ") for line in lines)}


@dataclass
class Repair:
    """One repair, by the pool's ledger and by the kernel's count for the daemon."""

    ledger: Document
    rchar: int
    read_bytes: int
    seconds: float


class Pool:
    """A pool in a folder of its own. Make one with `scratch_pool`."""

    def __init__(self, folder: Path, description: Document) -> None:
        self.folder = folder
        self.file = folder / "pool.toml"
        self.root = folder / "mnt"
        self.names: list[str] = [node["name"] for node in description["node"]]
        self.description = description
        self.digests: dict[Path, bytes] = {}
        self.random = random.Random()
        self.daemon: subprocess.Popen[bytes] | None = None

    def place(self, name: str) -> Path:
        if name not in self.names:
            raise Failure(f"the pool has no node {name!r}")
        return self.folder / "nodes" / str(self.names.index(name) + 1)

    def describe(self, throttled: bool = True) -> None:
        """Writes the pool file, for the next mount. Nothing is repaired until asked."""
        dropped = ["url", "endpoint", "region", "profile"] + ([] if throttled else ["bandwidth"])
        nodes = [without(node, *dropped) | {"path": str(self.place(node["name"]))} for node in self.description["node"]]
        self.write_file({"node": nodes})

    def write_file(self, places: Document) -> None:
        carried = ("cross_rack_cost", "policy", "snapshot_every", "snapshot_keep")
        kept = {key: value for key, value in self.description.items() if key in carried}
        if "key_file" in self.description:
            (self.folder / "key").write_text("only for a scratch pool")
            kept["key_file"] = "key"
        keys = kept | {"repair_after": "1h"} | places
        self.file.write_text("".join(f"{key} = {toml(value)}\n" for key, value in keys.items()), encoding="utf-8")

    def mount(self, *options: str) -> None:
        log = self.folder / "log"
        with log.open("ab") as stream:
            command = [binary(), "mount", str(self.file), str(self.root), "--foreground", *options]
            self.daemon = subprocess.Popen(command, stderr=stream, start_new_session=True)
        while not self.root.is_mount():
            if self.daemon.poll() is not None:
                self.daemon = None
                raise Failure(f"cannot mount: {''.join(log.read_text().splitlines()[-1:])}")
            time.sleep(0.01)

    def unmount(self) -> None:
        if self.daemon:
            mendfs("unmount", self.root)
            self.daemon.wait()
            self.daemon = None

    def go_cold(self) -> None:
        """Mounts afresh, with no chunk left in the daemon's memory or in the page cache."""
        self.unmount()
        for path in filter(Path.is_file, (self.folder / "nodes").rglob("*")):
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        self.mount()

    def fill(self, policy: str, total_bytes: int, files: int = 1) -> float:
        """Stores incompressible files under a policy. Returns the seconds until they were in its stripes."""
        demands = self.description["policy"][policy].get("demands")
        if demands:
            files = len(demands[0])
        else:
            mendfs("policy", "set", self.root, policy)
        paths = [self.root / f"file-{number}" for number in range(1, files + 1)]
        seconds = sum(self.write(path, total_bytes // files) for path in paths)
        if demands:
            seconds += timed(lambda: mendfs("hot", policy, *paths))
        return seconds + timed(lambda: mendfs("sync", self.file))

    def fill_unthrottled(self, policy: str, total_bytes: int, files: int) -> None:
        """Coding hot files reads them back, which need not wait for the nodes' bandwidth."""
        self.describe(throttled=False)
        self.go_cold()
        self.fill(policy, total_bytes, files)
        self.describe()

    def write(self, path: Path, length: int) -> float:
        """Returns the seconds that writing took, with the making and hashing of the bytes left outside."""
        noise = self.random.randbytes(8 * MIB + 1)

        def pieces() -> Iterator[memoryview]:
            for number, offset in enumerate(range(0, length, MIB)):
                start = number * 104_729 % (7 * MIB)
                yield memoryview(noise)[start : start + min(MIB, length - offset)]

        hasher = hashlib.sha256()
        for piece in pieces():
            hasher.update(piece)
        self.digests[path] = hasher.digest()
        start = time.monotonic()
        with path.open("wb") as file:
            file.writelines(pieces())
        return time.monotonic() - start

    def stored_bytes(self) -> int:
        return sum(path.stat().st_size for path in (self.folder / "nodes").rglob("*") if path.is_file())

    def delete_nodes(self, names: Iterable[str]) -> None:
        for place in map(self.place, names):
            # All at once, or the daemon may start to mend a node that is half deleted.
            shutil.rmtree(place.rename(self.folder / "lost"))

    def daemon_io(self) -> dict[str, int]:
        assert self.daemon
        return kernel_io(self.daemon.pid)

    def lose_and_repair(self, names: list[str]) -> Repair:
        self.go_cold()
        mendfs("traffic", self.file, "--reset")
        before = self.daemon_io()
        self.delete_nodes(names)
        seconds = timed(lambda: mendfs("repair", self.file))
        after = self.daemon_io()
        rchar, read_bytes = (after[key] - before[key] for key in ("rchar", "read_bytes"))
        return Repair(ask("traffic", self.file), rchar, read_bytes, seconds)

    def verify_without(self, names: list[str]) -> None:
        """Deletes the index and these nodes, and checks every file from a new mount."""
        self.unmount()
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self.folder / "pool.index")
        self.delete_nodes(names)
        self.describe(throttled=False)
        self.show_files()
        for path, expected in self.digests.items():
            if digest(path) != expected:
                raise Failure(f"{path.name} is not what was written")

    def show_files(self) -> None:
        """Makes the files readable under `root`, and writes to no node."""
        self.mount("-o", "ro")

    def stop_servers(self) -> None:
        """Directories have none."""

    def abandon(self) -> None:
        if self.daemon:
            self.daemon.kill()
            self.daemon.wait()
            subprocess.run([binary(), "unmount", self.root], capture_output=True, check=False)


class UnmountedPool(Pool):
    """For a machine with no FUSE. `root` is a plain folder, which files pass through on their way in and out."""

    def mount(self, *options: str) -> None:
        """Each command opens the pool by itself."""

    def fill(self, policy: str, total_bytes: int, files: int = 1) -> float:
        if self.description["policy"][policy] != self.description["policy"]["default"]:
            raise Failure("with no mount, files can be stored only under the default policy")
        paths = [self.root / f"file-{number}" for number in range(1, files + 1)]
        for path in paths:
            self.write(path, total_bytes // files)
        seconds = timed(lambda: (mendfs("put", self.file, self.root, "/"), mendfs("sync", self.file)))
        for path in paths:
            path.unlink()
        return seconds

    def daemon_io(self) -> dict[str, int]:
        """That of the commands, which do the daemon's work."""
        return kernel_io(os.getpid())

    def show_files(self) -> None:
        mendfs("get", self.file, "/", self.root)


@contextlib.contextmanager
def scratch_pool(
    description: Document, parent: Path | None, *options: str, disk_bytes: int = 0, kind: type[Pool] = Pool
) -> Iterator[Pool]:
    """A new pool, mounted with `options`. With `disk_bytes`, each node is a tmpfs. All of it goes afterwards."""
    with contextlib.ExitStack() as afterwards:
        pool = kind(Path(tempfile.mkdtemp(prefix="mendfs-scratch-", dir=parent)).resolve(), description)
        afterwards.callback(shutil.rmtree, pool.folder)
        pool.folder.chmod(0o755)
        pool.root.mkdir()
        for place in map(pool.place, pool.names if disk_bytes else []):
            place.mkdir(parents=True)
            subprocess.check_call(["mount", "-t", "tmpfs", "-o", f"size={disk_bytes}", "tmpfs", place])
            afterwards.callback(subprocess.check_call, ["umount", str(place)])
        afterwards.callback(pool.stop_servers)
        pool.describe()
        mendfs("init", pool.file)
        afterwards.callback(pool.abandon)
        pool.mount(*options)
        yield pool
        pool.unmount()


def why_no_fuse(parent: Path | None) -> str | None:
    """Mounts a small pool for a moment, since only trying tells whether this user may mount on this machine."""
    try:
        with scratch_pool({"node": numbered_nodes(3), "policy": {"default": {"code": "rs", "tolerate": 1}}}, parent):
            return None
    except Failure as failure:
        if cause := re.search(r"(cannot open /dev/fuse: [^;]*)|cannot mount on .*?/mnt: (.*)", str(failure)):
            return cause[1] or cause[2]
        raise


def nodes_to_spare(plan: Document, keep: Iterable[str]) -> list[str]:
    """As many nodes in use as the plan tolerates, those in `keep` last, so that they must carry the decode."""
    kept = set(keep)
    used = [name for name, share in plan["allocation"].items() if share > 0]
    return sorted(used, key=lambda name: name in kept)[: plan["tolerates"]]
