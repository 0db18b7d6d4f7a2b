"""Served nodes for a scratch pool: on loopback, or each on a host of its own in a network namespace."""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from lib.scratch import Document, Failure, Pool, binary, mendfs, without

MOUNT_HOST = "10.63.0.254"
PORT = 7633


def enter_own_network(arguments: list[str]) -> None:
    """Runs the script anew in namespaces that end with it, so that it touches no interface of the machine."""
    if os.environ.get("MENDFS_OWN_NETWORK"):
        run("ip link set lo up")
        run("ip link add switch type bridge")
        run(f"ip address add {MOUNT_HOST}/24 dev switch")
        run("ip link set switch up")
    elif os.geteuid() != 0 or not shutil.which("tc"):
        raise Failure("this needs root, and `ip` and `tc` from iproute2")
    else:
        os.execvpe("unshare", ["unshare", "--net", *arguments], os.environ | {"MENDFS_OWN_NETWORK": "1"})


def run(command: str) -> str:
    return subprocess.run(command.split(), check=True, capture_output=True, text=True, timeout=30).stdout


def shaping(interface: str, rate: int) -> str:
    """The command that limits what an interface sends to `rate` bytes a second."""
    return f"tc qdisc replace dev {interface} root tbf rate {rate}bps burst 128kb latency 50ms"


def counters(interface: str) -> tuple[int, int]:
    """The bytes that an interface has received and sent, with all headers."""
    counts = json.loads(run(f"ip -json -stats link show {interface}"))[0]["stats64"]
    return counts["rx"]["bytes"], counts["tx"]["bytes"]


def peak_bytes(process: subprocess.Popen[bytes]) -> int:
    return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) << 10


class ServedPool(Pool):
    """Make one with `served_pool`."""

    def __init__(self, folder: Path, description: Document) -> None:
        super().__init__(folder, description)
        self.servers: dict[str, subprocess.Popen[bytes]] = {}
        self.addresses: dict[str, str] = {}
        self.hosts_kept: list[int] = []

    def describe(self, throttled: bool = True) -> None:
        dropped = ("path", "endpoint", "region", "profile", "bandwidth")
        urls = {name: {"url": f"mendfs://{address}"} for name, address in self.addresses.items()}
        nodes = [without(node, *dropped) | urls[node["name"]] for node in self.description["node"]]
        self.write_file({"secret_file": "secret", "node": nodes})

    def serve(self, name: str, has_own_host: bool) -> None:
        number = self.names.index(name) + 1
        log, listen = self.folder / f"log-{number}", f"0.0.0.0:{PORT}" if has_own_host else "127.0.0.1:0"
        command = [binary(), "serve", str(self.place(name)), "--listen", listen, "--secret-file", "secret"]
        with log.open("wb") as stream:
            server = subprocess.Popen(["unshare", "--net"] * has_own_host + command, stderr=stream, cwd=self.folder)
        self.servers[name], deadline = server, time.monotonic() + 30
        while "mendfs://" not in (said := log.read_text()) or not said.endswith("\n"):
            if server.poll() is not None or time.monotonic() > deadline:
                raise Failure(f"cannot serve {name!r}: {said.strip()}")
            time.sleep(0.01)
        self.addresses[name] = f"10.63.0.{number}:{PORT}" if has_own_host else said.split("mendfs://")[1].split()[0]
        if has_own_host:
            run(f"ip link add port{number} type veth peer name eth0 netns {server.pid}")
            run(f"ip link set port{number} master switch up")
            self.on_host(name, f"ip address add 10.63.0.{number}/24 dev eth0")
            self.on_host(name, "ip link set eth0 up")

    def on_host(self, name: str, command: str) -> None:
        run(f"nsenter --net=/proc/{self.servers[name].pid}/ns/net {command}")

    def shape(self, name: str, rate: int) -> None:
        """Limits what a host sends to `rate` bytes a second."""
        self.on_host(name, shaping("eth0", rate))

    def sent_bytes(self) -> dict[str, int]:
        """What has left each host, as its port of the switch counts."""
        return {name: counters(f"port{number}")[0] for number, name in enumerate(self.names, 1)}

    def peak_server_bytes(self) -> int:
        return max(map(peak_bytes, self.servers.values()))

    def peak_daemon_bytes(self) -> int:
        assert self.daemon
        return peak_bytes(self.daemon)

    def kill_server(self, name: str) -> None:
        """Its host stays up, and refuses connections."""
        self.hosts_kept.append(os.open(f"/proc/{self.servers[name].pid}/ns/net", os.O_RDONLY))
        self.servers[name].kill()
        self.servers[name].wait()

    def stop_servers(self) -> None:
        for name, server in self.servers.items():
            # A namespace ends some time after its process, and its port would keep its name until then.
            if not self.addresses.get(name, "").startswith("127."):
                subprocess.run(
                    ["ip", "link", "delete", f"port{self.names.index(name) + 1}"], capture_output=True, check=False
                )
            server.kill()
            server.wait()
        for host in self.hosts_kept:
            os.close(host)


@contextlib.contextmanager
def served_pool(description: Document, parent: Path | None, has_own_hosts: bool) -> Iterator[ServedPool]:
    """A new pool of served nodes, mounted. All of it goes afterwards. `enter_own_network` must come first."""
    with contextlib.ExitStack() as afterwards:
        pool = ServedPool(Path(tempfile.mkdtemp(prefix="mendfs-scratch-", dir=parent)).resolve(), description)
        afterwards.callback(shutil.rmtree, pool.folder)
        afterwards.callback(pool.stop_servers)
        pool.root.mkdir()
        mendfs("secret", pool.folder / "secret")
        for name in pool.names:
            pool.serve(name, has_own_hosts)
        pool.describe()
        mendfs("init", pool.file)
        afterwards.callback(pool.abandon)
        pool.mount()
        yield pool
        pool.unmount()
