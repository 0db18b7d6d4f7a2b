"""Checks of `conformance` for the system calls that safe Rust cannot make: `mmap`, Linux AIO and file handles."""

import contextlib
import ctypes
import errno
import mmap
import os
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lib.scratch import MIB, Failure, Pool, mendfs
from lib.trials import OPTIONS, crash_and_mount, expect, run

LIBC = ctypes.CDLL(None, use_errno=True)
# The numbers of io_setup, io_destroy, io_submit and io_getevents.
AIO_CALLS = {"x86_64": (206, 207, 209, 208), "aarch64": (0, 1, 2, 4)}
AT_FDCWD = -100
HANDLE_BYTES = 128

MAPPING_WRITER = """
import mmap, os, sys
file = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
os.ftruncate(file, 8 << 20)
mapping = mmap.mmap(file, 0)
os.close(file)
for line in sys.stdin:
    mapping[int(line) : int(line) + 50_000] = b"y" * 50_000
    print(flush=True)
"""


def checked(outcome: int) -> int:
    if outcome < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return outcome


def mapped_writer(pool: Pool) -> str:
    """The writer is another process, since any close of the file would write its pages back."""
    log, copy, expected = pool.root / "log", pool.folder / "copy", bytearray(8 * MIB)
    tools = ['cp "$0" "$1"', 'tar -S -c "$0" | tar -xO > "$1"', 'rsync -SI "$0" "$1"', 'mv "$0" "$1"']
    command = [sys.executable, "-c", MAPPING_WRITER, str(log)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as writer:
        assert writer.stdin and writer.stdout
        for number, tool in enumerate(tools):
            offset = (2 * number + 1) * MIB
            print(offset, file=writer.stdin, flush=True)
            writer.stdout.readline()
            expected[offset : offset + 50_000] = b"y" * 50_000
            # The last tool had pages written back, and `st_blocks` counts holes as data until 0.2 s after that.
            time.sleep(0.4)
            run("sh", "-c", tool, log, copy)
            expect(copy.read_bytes() == expected, f"wrong bytes from: {tool}")
    expect(copy.stat().st_blocks * 512 < MIB, "the holes were filled")
    return "cp, tar -S, rsync -S and mv of a sparse file with dirty mapped pages"


def mapped_stores(pool: Pool) -> str:
    """Starts no process while pages are dirty, since that would close the file and write them back."""
    path, long_ago = pool.root / "file", 1_000_000_000
    path.write_bytes(b"a" * mmap.PAGESIZE)
    os.truncate(path, MIB)
    os.utime(path, (long_ago, long_ago))
    mendfs("quota", "set", pool.root, "--bytes", str(mmap.PAGESIZE))
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[0:1] = b"b"
        mapping.flush()
        expect(path.stat().st_mtime > long_ago, "a store left the time of modification as it was")
        mapping[1:2] = b"c"
        os.utime(path, (long_ago, long_ago))
        mapping.flush()
        expect(path.stat().st_mtime == long_ago, "a store undid a time that was set after it")
        mapping[-1:] = b"d"
        try:
            mapping.flush()
        except OSError as error:
            expect(error.errno == errno.EDQUOT, f"msync failed with: {error}")
        else:
            raise Failure("msync reported no error for a store over the quota")
    expect(path.read_bytes() == b"bc".ljust(mmap.PAGESIZE, b"a").ljust(MIB, b"\0"), "a refused store still shows")
    return "stamp the file; one over a quota fails msync, and is gone at the next open"


class AsynchronousWriter:
    def __init__(self, context: ctypes.c_ulong) -> None:
        self.context = context

    def write(self, file: int, data: bytes, flags: int = 0) -> None:
        """Writes at the start of the file, and returns once the kernel says that the write is complete."""
        _, _, submit, get_events = AIO_CALLS[os.uname().machine]
        aligned, event, write_opcode = mmap.mmap(-1, len(data)), ctypes.create_string_buffer(32), 1
        aligned.write(data)
        address = ctypes.addressof(ctypes.c_char.from_buffer(aligned))
        fields = struct.pack("=QIIHhIQQqQII", 0, 0, flags, write_opcode, 0, file, address, len(data), 0, 0, 0, 0)
        request, one = ctypes.create_string_buffer(fields), ctypes.c_long(1)
        checked(LIBC.syscall(submit, self.context, one, (ctypes.c_void_p * 1)(ctypes.addressof(request))))
        checked(LIBC.syscall(get_events, self.context, one, one, event, None))
        expect(struct.unpack("=QQqq", event.raw)[2] == len(data), "an asynchronous write failed")


@contextlib.contextmanager
def asynchronous_writer() -> Iterator[AsynchronousWriter]:
    if os.uname().machine not in AIO_CALLS:
        raise Failure(f"the numbers of the AIO calls are not known for {os.uname().machine}")
    setup, destroy, _, _ = AIO_CALLS[os.uname().machine]
    context = ctypes.c_ulong(0)
    checked(LIBC.syscall(setup, 1, ctypes.byref(context)))
    try:
        yield AsynchronousWriter(context)
    finally:
        LIBC.syscall(destroy, context)


@contextlib.contextmanager
def opened_direct(path: Path, flags: int = 0) -> Iterator[int]:
    file = os.open(path, os.O_RDWR | os.O_DIRECT | flags)
    try:
        yield file
    finally:
        # The daemon may have been killed.
        with contextlib.suppress(OSError):
            os.close(file)


@contextlib.contextmanager
def being_read(path: Path) -> Iterator[None]:
    finished = threading.Event()

    def read() -> None:
        while not finished.is_set():
            path.read_bytes()

    with ThreadPoolExecutor() as threads:
        readers = [threads.submit(read) for _ in range(2)]
        try:
            yield
        finally:
            finished.set()
        for reader in readers:
            reader.result()


def asynchronous_writes(pool: Pool) -> str:
    path, length, rounds = pool.root / "file", 640 << 10, 300
    path.write_bytes(bytes(length))
    with asynchronous_writer() as writer:
        for open_flags, write_flags in [(os.O_SYNC, 0), (os.O_DSYNC, 0), (0, os.RWF_DSYNC)]:
            data = os.urandom(length)
            with opened_direct(path, open_flags) as file:
                writer.write(file, data, write_flags)
                crash_and_mount(pool)
            expect(path.read_bytes() == data, "a completed synchronous write is gone")
        with opened_direct(path) as file, being_read(path):
            for number in range(rounds):
                data = bytes([number % 256]) * length
                writer.write(file, data)
                expect(path.read_bytes() == data, "a cached read after a direct write is stale")
    return f"O_SYNC, O_DSYNC and RWF_DSYNC outlive a crash; {rounds} direct writes beside cached readers"


def handle_of(path: Path) -> bytes:
    handle = ctypes.create_string_buffer(struct.pack("Ii", HANDLE_BYTES, 0), HANDLE_BYTES + 8)
    checked(LIBC.name_to_handle_at(AT_FDCWD, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0))
    return handle.raw


def open_handle(pool: Pool, handle: bytes) -> tuple[int, str] | None:
    """The file's number, and its path as far as the kernel knows it. None if the handle is stale."""
    root = os.open(pool.root, os.O_RDONLY)
    try:
        file = LIBC.open_by_handle_at(root, handle, os.O_RDONLY)
    finally:
        os.close(root)
    if file < 0 and ctypes.get_errno() == errno.ESTALE:
        return None
    found = os.fstat(checked(file)).st_ino, os.readlink(f"/proc/self/fd/{file}")
    os.close(file)
    return found


def file_handles(pool: Pool) -> str:
    folder = pool.root / "outer/inner"
    folder.mkdir(parents=True)
    kept, deleted, lost, successor = (folder / name for name in ("kept", "deleted", "lost", "successor"))
    kept.touch()
    deleted.touch()
    handles = {path: handle_of(path) for path in (folder, kept, deleted)}
    numbers = {path: path.stat().st_ino for path in handles}
    deleted.unlink()
    pool.unmount()
    pool.mount(*OPTIONS)
    expect(open_handle(pool, handles[folder]) == (numbers[folder], str(folder)), "a directory's handle is wrong")
    expect((open_handle(pool, handles[kept]) or (0, ""))[0] == numbers[kept], "a file's handle is wrong")
    expect(open_handle(pool, handles[deleted]) is None, "a deleted file's handle is not stale")

    # A file that a crash undoes leaves its number to the next one.
    lost.touch()
    handle = handle_of(lost)
    crash_and_mount(pool)
    successor.touch()
    expect(lost.exists() or open_handle(pool, handle) is None, "a handle opens another file")
    return "outlive a remount; stale after a deletion, and after a crash that undid the file"
