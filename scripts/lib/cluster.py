"""A pool in a sandbox: etcd, served nodes, and machines that may own it, each on a host of its own."""

import json
import shutil
import subprocess
import urllib.request
from dataclasses import dataclass
from pathlib import Path

from lib.etcd import Etcd
from lib.hosts import PORT
from lib.sandbox import PATIENCE_SECONDS, Daemon, Network, attempt, mendfs_mounts, run, wait_for
from lib.scratch import Document, Failure, binary, toml

METRICS_PORT = 9633
CLIENT_PORT = 7634


@dataclass
class Role:
    """One run of a machine's `on_role`."""

    name: str
    at: float
    pool: str
    mount: str
    was_mounted: bool


class Machine(Daemon):
    """A host with a pool file and a mount point of its own. As a daemon, it is `mendfs mount`."""

    def __init__(self, network: Network, name: str, keys: Document) -> None:
        super().__init__(network.add_host(name), network.logs / f"{name}.log")
        self.name = name
        self.file = network.folder / f"{name}.toml"
        self.index = network.folder / f"{name}.index"
        self.root = network.folder / f"{name}.mount"
        self.role_log = network.logs / f"{name}.roles"
        self.root.mkdir()
        self.role_log.touch()
        on_role = f"""read at _ </proc/uptime; mounts=$(grep -cF " $MENDFS_MOUNT " /proc/self/mountinfo)
            echo "$MENDFS_ROLE|$at|$MENDFS_POOL|$MENDFS_MOUNT|$mounts" >>'{self.role_log}'"""
        self.keys = keys | {"machine": name, "metrics": f"0.0.0.0:{METRICS_PORT}", "on_role": on_role}
        self.describe(self.keys)

    def describe(self, keys: Document) -> None:
        self.file.write_text("".join(f"{key} = {toml(value)}\n" for key, value in keys.items()))

    def launch(self, *options: str) -> None:
        self.words = [binary(), "mount", self.file, self.root, "--foreground", *options]
        self.start()

    def stand_by_as_client(self) -> None:
        self.launch("--standby", "--join", "--listen", f"0.0.0.0:{CLIENT_PORT}")

    def attempt(self, verb: str, *words: str | Path) -> subprocess.CompletedProcess[str]:
        return attempt(self.host.command(binary(), verb, self.file, *words))

    def mendfs(self, verb: str, *words: str | Path, limit: float = PATIENCE_SECONDS) -> str:
        return run(self.host.command(binary(), verb, self.file, *words), limit=limit)

    def status(self) -> Document:
        done = self.attempt("status", "--json")
        if not done.stdout:
            raise Failure(f"status on {self.name}: {done.stderr.strip()}")
        status: Document = json.loads(done.stdout)
        return status

    def metrics(self) -> dict[str, float]:
        url = f"http://{self.host.address}:{METRICS_PORT}/metrics"
        with urllib.request.urlopen(url, timeout=PATIENCE_SECONDS) as answer:
            samples = [line.rpartition(" ") for line in answer.read().decode().splitlines() if line[:1] not in "#"]
        return {name: float(value) for name, _, value in samples}

    def roles(self) -> list[Role]:
        rows = (line.split("|") for line in self.role_log.read_text().split("\n")[:-1])
        return [Role(name, float(at), pool, mount, mounts != "0") for name, at, pool, mount, mounts in rows]

    def wait_for_role(self, name: str, since: float) -> float:
        """Returns when it took the role."""

        def look() -> float | None:
            self.expect_running()
            # /proc/uptime is rounded down to a hundredth of a second.
            return next((role.at for role in self.roles() if role.name == name and role.at > since - 0.01), None)

        return wait_for(f"{self.name} to become {name}", look)

    def has_mount(self) -> bool:
        """A dead one counts."""
        return self.root in mendfs_mounts().values()


class Cluster:
    """A new pool, which nobody has mounted. Its first machine made it."""

    def __init__(self, network: Network, etcd: Etcd, nodes: int, machines: list[str], keys: Document) -> None:
        self.network = network
        self.etcd = etcd
        self.nodes: list[Daemon] = []
        secret = network.folder / "secret"
        run([binary(), "secret", secret])
        for number in range(1, nodes + 1):
            host = network.add_host(f"n{number}")
            words = ["serve", str(network.folder / host.name), "--listen", f"{host.address}:{PORT}"]
            self.nodes.append(
                Daemon(host, network.logs / f"{host.name}.log", binary(), *words, "--secret-file", secret)
            )
            self.nodes[-1].start()
        self.node_hosts = [node.host for node in self.nodes]
        tables = [{"name": host.name, "url": f"mendfs://{host.address}:{PORT}"} for host in self.node_hosts]
        keys = keys | {"coordinator": etcd.urls, "secret_file": str(secret), "node": tables}
        self.machines = [Machine(network, name, keys) for name in machines]
        wait_for("the nodes to be served", self.is_served)
        etcd.wait_until_healthy()
        self.machines[0].mendfs("init")

    def is_served(self) -> bool:
        self.expect_running()
        return all("mendfs://" in node.said() for node in self.nodes)

    def daemons(self) -> list[Daemon]:
        return [*self.etcd.members, *self.nodes, *self.machines]

    def expect_running(self) -> None:
        for daemon in self.daemons():
            daemon.expect_running()

    def expect_no_panic(self) -> None:
        for daemon in [*self.nodes, *self.machines]:
            if daemon.log.exists() and "panicked at" in daemon.said():
                raise Failure(f"{daemon.log.stem} panicked")

    def delete_directory(self, node: Daemon) -> None:
        place = self.network.folder / node.host.name
        # All at once, or the owner may start to mend a node that is half deleted. A write that was under way may
        # still add a file, and what that leaves goes with the sandbox.
        shutil.rmtree(place.rename(place.with_suffix(f".lost-{place.stat().st_ctime_ns}")), ignore_errors=True)
