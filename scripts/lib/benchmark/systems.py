"""The filesystems that mendfs is compared with, and the interface that it shares with them."""

import shutil
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import ClassVar

from . import machine


class System(ABC):
    """A new, empty filesystem in a folder of its own."""

    name: ClassVar[str]
    title: ClassVar[str]
    packages: ClassVar[tuple[str, ...]] = ()
    # The only rows that it can take part in, if not all.
    rows: ClassVar[frozenset[str] | None] = None

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.root = folder / "mnt"

    @contextmanager
    def running(self) -> Iterator[None]:
        self.root.mkdir(parents=True)
        try:
            self.start()
            yield
        finally:
            self.stop()
            shutil.rmtree(self.folder)

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def stop(self) -> None:
        """Leaves no mount and no process, however far `start` got."""

    @abstractmethod
    def remount(self) -> None: ...

    @abstractmethod
    def pids(self) -> list[int]: ...

    @abstractmethod
    def stored_bytes(self) -> int: ...

    def make_durable(self) -> None:
        """Returns once all that has been written and closed would survive a power cut."""
        machine.flush_disk(self.folder)

    def make_cold(self) -> None:
        self.remount()
        machine.drop_caches(self.folder)

    def bytes_read_from_disk(self) -> int:
        return machine.process_figure(self.pids(), "io", "read_bytes")


class Coded(System):
    """A system of six nodes, any two of which may be lost."""

    @abstractmethod
    def two_nodes_lost(self) -> AbstractContextManager[None]: ...

    @abstractmethod
    def rebuild_node(self) -> tuple[float, float]:
        """Empties a node and rebuilds it from cold caches. Gives the seconds, and bytes read for each byte rebuilt."""


class Disk(System):
    name, title = "disk", "Bare disk"

    def start(self) -> None:
        """The folder is all that it needs."""

    def stop(self) -> None:
        """Nothing runs."""

    def remount(self) -> None:
        """Only the kernel caches it."""

    def pids(self) -> list[int]:
        return []

    def stored_bytes(self) -> int:
        return machine.allocated_bytes(self.root)


class Served:
    """A FUSE daemon that stays in the foreground."""

    def __init__(self, command: list[str | Path], point: Path) -> None:
        self.point = point
        log = point.with_name("daemon.log")
        with log.open("w") as output:
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        machine.wait_until("the daemon mounts", lambda: point.is_mount() or self.process.poll() is not None)
        if self.process.poll() is not None:
            raise machine.BenchError(f"{command[0]} did not mount: {log.read_text().strip()}")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        subprocess.run(["umount", "--lazy", "--quiet", self.point], check=False)


class PassThrough(System):
    name, title = "fuse", "Pass-through FUSE"
    packages = ("bindfs",)
    daemon: Served | None = None

    def start(self) -> None:
        backing = self.folder / "backing"
        backing.mkdir(exist_ok=True)
        options = "big_writes,attr_timeout=60,entry_timeout=60"
        self.daemon = Served(
            ["bindfs", "-f", "--multithreaded", "--xattr-none", "-o", options, backing, self.root], self.root
        )

    def stop(self) -> None:
        if self.daemon:
            self.daemon.kill()
            self.daemon = None

    def remount(self) -> None:
        self.stop()
        self.start()

    def pids(self) -> list[int]:
        return [self.daemon.process.pid] if self.daemon else []

    def stored_bytes(self) -> int:
        return machine.allocated_bytes(self.folder / "backing")


class Idle(System):
    """Keeps names in memory and throws data away, with the kernel's write-back cache on."""

    name, title = "idle", "Idle FUSE"
    packages = ("gcc", "libc6-dev")
    rows = frozenset(("tree", "append-4k", "append-64"))
    daemon: Served | None = None

    def start(self) -> None:
        program = self.folder / "idle"
        machine.run("cc", "-O2", "-o", program, Path(__file__).with_name("idle.c"))
        self.daemon = Served([program, self.root, "writeback"], self.root)

    def stop(self) -> None:
        if self.daemon:
            self.daemon.kill()

    def remount(self) -> None:
        """It would forget its files. Dropping the caches makes the kernel ask for them again."""

    def pids(self) -> list[int]:
        return []

    def stored_bytes(self) -> int:
        return 0


class Btrfs(System):
    """RAID6 for data and three copies of metadata, on six loop devices that go round the page cache."""

    name, title = "btrfs", "btrfs RAID6"
    packages = ("btrfs-progs",)

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.devices: list[str] = []

    def start(self) -> None:
        for number in range(6):
            image = self.folder / f"disk-{number}"
            machine.run("fallocate", "--length=2G", image)
            self.devices.append(machine.run("losetup", "--find", "--show", "--direct-io=on", image).strip())
        machine.run("mkfs.btrfs", "--nodiscard", "--data=raid6", "--metadata=raid1c3", *self.devices)
        self.mount()

    def mount(self) -> None:
        options = ",".join(f"device={device}" for device in self.devices)
        machine.run("mount", "-t", "btrfs", "-o", f"{options},nodiscard", self.devices[0], self.root)

    def stop(self) -> None:
        subprocess.run(["umount", "--quiet", self.root], check=False)
        while self.devices:
            machine.run("losetup", "--detach", self.devices.pop())

    def remount(self) -> None:
        machine.run("umount", self.root)
        self.mount()

    def pids(self) -> list[int]:
        return []

    def stored_bytes(self) -> int:
        usage = machine.run("btrfs", "filesystem", "usage", "--raw", self.root)
        return int(usage.partition("Used:")[2].split()[0])

    def make_durable(self) -> None:
        machine.flush_disk(self.root)


class Gluster(Coded):
    name, title = "gluster", "GlusterFS"
    packages = ("glusterfs-server", "glusterfs-client", "iproute2", "attr")

    def script(self, verb: str, *arguments: str) -> str:
        return machine.run(Path(__file__).with_name("gluster.sh"), verb, self.folder, *arguments)

    def start(self) -> None:
        self.script("up")

    def stop(self) -> None:
        self.script("down")

    def remount(self) -> None:
        self.script("remount")

    def pids(self) -> list[int]:
        return [int(pid) for pid in self.script("pids").split()]

    def stored_bytes(self) -> int:
        return machine.allocated_bytes(self.folder / "bricks")

    @contextmanager
    def two_nodes_lost(self) -> Iterator[None]:
        self.script("stop", "1", "2")
        yield
        self.script("revive")

    def rebuild_node(self) -> tuple[float, float]:
        """Times only the copying, and leaves out the seconds that GlusterFS takes to start on it."""
        fragments = [path for path in (self.folder / "bricks/b3").iterdir() if path.is_file()]
        whole_bytes = sum(fragment.stat().st_size for fragment in fragments)

        def healed_bytes() -> int:
            return sum(fragment.stat().st_blocks * 512 for fragment in fragments if fragment.exists())

        survivors = [int(path.read_text()) for path in self.folder.glob("run/gluster/vols/*/*-b[!3].pid")]
        read_before = machine.process_figure(survivors, "io", "read_bytes")
        self.script("replace", "3")
        machine.wait_until("GlusterFS starts healing", lambda: healed_bytes() > 64 * machine.KIB, 120)
        start, head_start_bytes = time.perf_counter(), healed_bytes()
        machine.wait_until("GlusterFS has healed", lambda: healed_bytes() >= whole_bytes, pause_seconds=0.01)
        machine.flush_disk(self.folder)
        if head_start_bytes > whole_bytes / 2:
            raise machine.BenchError("GlusterFS healed before it could be timed; use a larger --scale")
        seconds = (time.perf_counter() - start) * whole_bytes / (whole_bytes - head_start_bytes)
        return seconds, (machine.process_figure(survivors, "io", "read_bytes") - read_before) / whole_bytes
