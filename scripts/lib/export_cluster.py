"""Machines that share a pool over NFS and SMB, set up as docs/sharing.md says, each in namespaces of its own.

A machine has its own /etc, /mnt and /run, so the files of config/ are used unchanged. The script's own network
namespace is the switch, and holds etcd, the nodes and the clients.
"""

import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from lib import sandbox
from lib.sandbox import wait_until
from lib.scratch import CHECKOUT, Failure, ask, binary, mendfs, toml

SWITCH = "192.0.2.254"
FLOATING = "192.0.2.10"
POOL_FILE = "/etc/mendfs/pool.toml"
MOUNT = "/mnt/pool"
USERS = {"alice": 62001, "bob": 62002, "carol": 62003}
PASSWORD = "only-for-a-scratch-pool"
PATIENCE_SECONDS = 60
HIDDEN = ("/mnt", "/run", "/var/cache/samba", "/var/lib/nfs", "/var/lib/samba", "/var/log")
HIDE = f"for place in {' '.join(HIDDEN)}; do mount -t tmpfs -o mode=755 tmpfs $place; done; mkdir /var/log/samba"

BOOT = f"""
{HIDE}
mkdir -p /run/etc /run/etc-work /run/ganesha /run/rpcbind /run/samba /run/bin {MOUNT}
mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/etc-work overlay /etc
mount --bind "$FOLDER/log" /var/log
mkdir -p /var/log/samba /etc/mendfs
hostname "$NAME"
echo "127.0.0.1 localhost $NAME" >/etc/hosts
for user in {" ".join(f"{name}:x:{uid}" for name, uid in USERS.items())}; do
    echo "$user:${{user##*:}}::/:/bin/false" >>/etc/passwd
    echo "$user:" >>/etc/group
done
install -m 644 config/ganesha.conf /etc/ganesha
install -m 644 config/smb.conf /etc/samba
install config/on-role "$FOLDER/pool.toml" /etc/mendfs
for unit in nfs-ganesha smbd; do
    install -D -m 644 packaging/mendfs-restart.conf /etc/systemd/system/$unit.service.d/restart.conf
done
install "$FOLDER/systemctl" /run/bin
ip link set lo up
rpcbind
touch "$FOLDER/booted"
sleep infinity &
wait
"""

# Stands in for systemd, for the two commands and two units that the hook names, and for their `Restart=`.
SYSTEMCTL = """#!/bin/sh
set -eu
verb=$1
shift
for unit; do
    case $unit in
    nfs-ganesha) server="ganesha.nfsd -F -C -L /var/log/ganesha.log -f /etc/ganesha/ganesha.conf -N NIV_EVENT" ;;
    smbd) server="smbd --foreground --no-process-group" ;;
    *) exit 5 ;;
    esac
    rm -f "/run/$unit.wanted"
    if [ -e "/run/$unit.group" ]; then
        group=$(cat "/run/$unit.group")
        kill -TERM "$group" || true
        timeout 50 sh -c "while kill -0 -$group 2>/dev/null; do sleep 0.05; done"
        rm "/run/$unit.group"
    fi
    if [ "$verb" = restart ]; then
        touch "/run/$unit.wanted"
        while [ -e "/run/$unit.wanted" ]; do
            setsid $server &
            echo $! >"/run/$unit.group"
            if wait $! || [ ! -e "/run/$unit.wanted" ]; then break; fi
            grep -qx Restart=on-failure "/etc/systemd/system/$unit.service.d/restart.conf"
            sleep "$(sed -n 's/^RestartSec=//p' "/etc/systemd/system/$unit.service.d/restart.conf")"
        done </dev/null >>"/var/log/$unit.out" 2>&1 &
    fi
done
"""


def run(*command: str | Path, text: str = "") -> str:
    return sandbox.run(command, text, PATIENCE_SECONDS)


def listens(address: str, port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(0.3)
        return probe.connect_ex((address, port)) == 0


def child_of(process: subprocess.Popen[bytes]) -> int:
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    if not children:
        raise Failure(f"{process.args!r} has ended")
    return int(children[0])


def unit_command(key: str) -> list[str]:
    """What the packaged drop-in has systemd run for the instance `pool`."""
    lines = (CHECKOUT / "packaging/mendfs-export.conf").read_text().splitlines()
    command = [line for line in lines if line.startswith(f"{key}=")][-1].partition("=")[2]
    return [binary() if word == "/usr/bin/mendfs" else word for word in command.replace("%i", "pool").split()]


def isolated(seconds: int) -> Path:
    """Runs the script anew in namespaces, whose end ends every process and mount. Returns, there, a scratch folder."""
    if folder := os.environ.get("MENDFS_EXPORTS_FOLDER"):
        run("sh", "-ec", HIDE)
        return Path(folder)
    if os.geteuid() != 0:
        raise Failure("this needs root")
    for needed in (tempfile.gettempdir(), binary(), CHECKOUT, sys.executable):
        if any(Path(needed).resolve().is_relative_to(place) for place in HIDDEN):
            raise Failure(f"{needed} must not lie in {', '.join(HIDDEN)}, which the namespaces hide")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="mendfs-exports-") as folder:
        command = ["unshare", "--net", "--pid", "--mount-proc", "--kill-child", sys.executable, *sys.argv]
        inner = subprocess.Popen(command, env=os.environ | {"MENDFS_EXPORTS_FOLDER": folder, "MENDFS": binary()})
        try:
            inner.wait(seconds)
        finally:
            if inner.poll() is None:
                # `unshare` then returns only when all that could write into the folder has gone.
                os.kill(child_of(inner), signal.SIGKILL)
                inner.wait(PATIENCE_SECONDS)
            for log in sorted(Path(folder).rglob("log/**/*")) if inner.returncode else []:
                lines = log.read_text(errors="replace").splitlines()[-8:] if log.is_file() else []
                print("".join(f"{log.relative_to(folder)}: {line[:300]}\n" for line in lines), end="", file=sys.stderr)
    sys.exit(inner.returncode)


class Cluster:
    """The switch, etcd and three served nodes."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.file, self.machines = folder, folder / "pool.toml", 0
        (folder / "log").mkdir()
        for step in ("link set lo up", "link add switch address 02:00:00:00:00:fe up type bridge"):
            run("ip", *step.split())
        run("ip", "address", "add", f"{SWITCH}/24", "dev", "switch")
        etcd, ports = f"http://{SWITCH}:2379", (7633, 7634, 7635)
        urls = (f"--listen-client-urls={etcd}", f"--advertise-client-urls={etcd}")
        self.start("etcd", "etcd", f"--data-dir={folder}/etcd", *urls)
        secret = str(folder / "secret")
        mendfs("secret", secret)
        for port in ports:
            options = ("--listen", f"{SWITCH}:{port}", "--secret-file", secret)
            self.start(f"node-{port}", binary(), "serve", f"{folder}/node-{port}", *options)
        wait_until("etcd and the nodes listen", lambda: all(listens(SWITCH, port) for port in (2379, *ports)))
        nodes = [{"name": f"n{port}", "url": f"mendfs://{SWITCH}:{port}"} for port in ports]
        policy = {"default": {"code": "rs", "tolerate": 1}}
        self.keys = {"coordinator": [etcd], "secret_file": secret, "node": nodes, "policy": policy}
        self.describe(self.file, machine="switch")
        mendfs("init", self.file)

    def start(self, name: str, *command: str) -> None:
        with (self.folder / "log" / name).open("wb") as log:
            subprocess.Popen(command, stdout=log, stderr=log)

    def describe(self, path: Path, **keys: str) -> None:
        path.write_text("".join(f"{key} = {toml(value)}\n" for key, value in (self.keys | keys).items()))


class Machine:
    """Boots, and starts the daemon, which mounts the pool or stands by."""

    def __init__(self, cluster: Cluster) -> None:
        cluster.machines += 1
        self.cluster, self.name = cluster, f"m{cluster.machines}"
        self.folder = folder = cluster.folder / self.name
        (folder / "log").mkdir(parents=True)
        (folder / "systemctl").write_text(SYSTEMCTL)
        cluster.describe(folder / "pool.toml", index=f"{folder}/index", on_role="/etc/mendfs/on-role")
        command = ["unshare", "--net", "--uts", "--ipc", "--pid", "--mount-proc", "--kill-child", "bash", "-ec", BOOT]
        variables = os.environ | {"FOLDER": str(folder), "NAME": self.name}
        with (folder / "log/boot").open("wb") as log:
            self.power = subprocess.Popen(command, cwd=CHECKOUT, env=variables, stdout=log, stderr=log)
        wait_until(f"{self.name} has booted", lambda: (folder / "booted").exists() or self.power.poll() is not None)
        self.init = child_of(self.power)
        self.enter = ["nsenter", "--all", f"--target={self.init}", "env", f"PATH=/run/bin:{os.environ['PATH']}"]
        run("ip", *f"link add {self.name} master switch up type veth peer name eth0 netns {self.init}".split())
        self.run("sh", "-ec", f"ip address add 192.0.2.{100 + cluster.machines}/24 dev eth0; ip link set eth0 up")
        self.start_daemon()

    def run(self, *command: str, text: str = "") -> str:
        return run(*self.enter, *command, text=text)

    def start_daemon(self) -> None:
        with (self.folder / "log/mendfs").open("ab") as log:
            self.daemon = subprocess.Popen(self.enter + unit_command("ExecStart"), stdout=log, stderr=log)

    def has_address(self) -> bool:
        return f" {FLOATING}/" in self.run("ip", "address", "show", "dev", "eth0")

    def wait_until_standing_by(self) -> None:
        wait_until(f"{self.name} stands by", lambda: self.name in ask("status", self.cluster.file)["standbys"])

    def wait_until_serving(self) -> None:
        wait_until(f"{self.name} has the address", self.has_address)
        wait_until(f"{self.name} serves", lambda: listens(FLOATING, 2049) and listens(FLOATING, 445))

    def killer(self) -> Callable[[], None]:
        """Looks the daemon up now, so that killing it later takes no time in which it could commit."""
        daemon = child_of(self.daemon)
        return lambda: os.kill(daemon, signal.SIGKILL)

    def clean_up_after_daemon(self) -> None:
        """Does what systemd does when the daemon has ended."""
        self.run(*unit_command("ExecStopPost"))

    def power_off(self) -> None:
        # The cable goes first, so that no client is told of it.
        run("ip", "link", "delete", self.name)
        os.kill(self.init, signal.SIGKILL)
        self.power.wait(PATIENCE_SECONDS)
