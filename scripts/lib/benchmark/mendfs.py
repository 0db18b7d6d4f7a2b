"""A mendfs pool of six directories, driven through its command."""

import json
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from . import machine
from .systems import Coded, Served

POLICY = '[policy.default]\ncode = "msr"\ntolerate = 2\n'


def pool_file(node_keys: Sequence[str] = ("",) * 6, top: str = "", policies: str = "") -> str:
    """The first of `policies` are further keys of the default policy."""
    nodes = (f'[[node]]\nname = "n{at}"\npath = "nodes/n{at}"\n{keys}\n' for at, keys in enumerate(node_keys, 1))
    return f'repair_after = "1h"\n{top}\n{"".join(nodes)}{POLICY}{policies}'


class Mendfs(Coded):
    name, title = "mendfs", "mendfs"
    options = "allow_other"
    daemon: Served | None = None

    def __init__(self, folder: Path, binary: Path, text: str | None = None) -> None:
        super().__init__(folder)
        self.binary, self.text = binary, text or pool_file()
        self.pool = folder / "pool.toml"
        self.index = folder / "pool.index"

    def command(self, verb: str, *arguments: str) -> str:
        return machine.run(self.binary, verb, self.pool, *arguments)

    def start(self) -> None:
        self.pool.write_text(self.text)
        self.command("init")
        self.mount()

    def mount(self) -> None:
        self.daemon = Served(
            [self.binary, "mount", self.pool, self.root, "--foreground", "-o", self.options], self.root
        )

    def unmount(self) -> None:
        machine.run(self.binary, "unmount", self.root)
        if self.daemon:
            self.daemon.process.wait()
            self.daemon = None

    def stop(self) -> None:
        if self.daemon:
            self.daemon.kill()

    def remount(self) -> None:
        self.unmount()
        self.mount()

    def pids(self) -> list[int]:
        return [self.daemon.process.pid] if self.daemon else []

    def stored_bytes(self) -> int:
        return machine.allocated_bytes(self.folder / "nodes", self.index)

    def make_durable(self) -> None:
        self.command("sync")
        super().make_durable()

    def two_nodes_lost(self) -> AbstractContextManager[None]:
        return self.nodes_lost("n1", "n2")

    @contextmanager
    def nodes_lost(self, *names: str) -> Iterator[None]:
        moves = [(self.folder / "nodes" / name, self.folder / f"away-{name}") for name in names]
        self.unmount()
        for home, away in moves:
            home.rename(away)
        self.mount()
        yield
        self.unmount()
        for home, away in moves:
            away.rename(home)
        self.mount()
        self.command("repair")

    def delete_node(self) -> None:
        self.command("traffic", "--reset")
        shutil.rmtree((self.folder / "nodes/n1").rename(self.folder / "lost"))
        machine.drop_caches(self.folder)
        # Dropping the caches also dropped the command's own pages, which is no part of a repair.
        machine.run(self.binary, "--version")

    def rebuild_node(self) -> tuple[float, float]:
        """Times the whole `repair` command, which returns when the node is durable."""
        self.delete_node()
        read_before = self.bytes_read_from_disk()
        seconds = machine.seconds_for(lambda: self.command("repair"))
        read_bytes = self.bytes_read_from_disk() - read_before
        rebuilt_bytes = json.loads(self.command("traffic", "--json"))["rebuilt_bytes"]
        if rebuilt_bytes == 0:
            raise machine.BenchError("the repair rebuilt nothing")
        return seconds, read_bytes / rebuilt_bytes

    def timed_mount(self, *, without_index: bool) -> float:
        """Unmounts, and gives the seconds from starting the daemon on cold caches to its first answer."""
        self.unmount()
        if without_index:
            shutil.rmtree(self.index)
        machine.drop_caches(self.folder)
        return machine.seconds_for(self.mount)


class MendfsWriteback(Mendfs):
    name, title = "writeback", "mendfs `-o writeback`"
    options = "allow_other,writeback"


class MendfsEncrypted(Mendfs):
    name, title = "encrypted", "mendfs, encrypted"
    rows = frozenset(("write", "read"))

    def start(self) -> None:
        machine.run(self.binary, "secret", self.folder / "key")
        self.text = pool_file(top='key_file = "key"')
        super().start()


class MendfsServed(Mendfs):
    """Each node has a server of its own, on loopback."""

    name, title = "served", "mendfs, served nodes"
    rows = frozenset(("write", "read"))

    def __init__(self, folder: Path, binary: Path) -> None:
        super().__init__(folder, binary)
        self.servers: list[subprocess.Popen[bytes]] = []

    def serve(self, name: str) -> str:
        """Returns the node's URL."""
        log, options = self.folder / f"{name}.log", ["--listen=127.0.0.1:0", f"--secret-file={self.folder / 'secret'}"]
        with log.open("wb") as output:
            server = subprocess.Popen([self.binary, "serve", self.folder / "nodes" / name, *options], stderr=output)
        self.servers.append(server)
        machine.wait_until(f"{name} is served", lambda: log.read_text().endswith("\n") or server.poll() is not None, 30)
        if not (urls := [word for word in log.read_text().split() if word.startswith("mendfs://")]):
            raise machine.BenchError(f"{name} is not served: {log.read_text().strip()}")
        return urls[0]

    def start(self) -> None:
        machine.run(self.binary, "secret", self.folder / "secret")
        urls = {f"n{at}": self.serve(f"n{at}") for at in range(1, 7)}
        nodes = (f'[[node]]\nname = "{name}"\nurl = "{url}"\n' for name, url in urls.items())
        self.text = f'secret_file = "secret"\n{"".join(nodes)}{POLICY}'
        super().start()

    def stop(self) -> None:
        super().stop()
        for server in self.servers:
            server.kill()
            server.wait()

    def pids(self) -> list[int]:
        return [*super().pids(), *(server.pid for server in self.servers)]
