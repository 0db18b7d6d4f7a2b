"""Runs a script anew in namespaces of its own, with hosts that can be cut off from each other. Needs root.

The processes, mounts and interfaces of a sandbox all end with it, however it ends. The script inside is the router
between the hosts, and so reaches each of them whatever is cut.
"""

import argparse
import contextlib
import ctypes
import itertools
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, TypeVar

from lib.scratch import Failure

ROUTER = "10.63.0.254"
# For what takes seconds on an idle machine. It ends a hang, and judges no speed.
PATIENCE_SECONDS = 90.0
FOLDER_VARIABLE = "MENDFS_SANDBOX"
MNT_DETACH = 2
# It reaps orphans, and ends with the script or with its standard input. It touches no mount, so nothing delays that.
FIRST_PROCESS = """trap 'exit 130' TERM; exec 3<&0; { read -r _ <&3; kill $$; } & "$@" 3<&- & wait $!"""

Command = Sequence[str | Path]
Found = TypeVar("Found")


def now() -> float:
    """The clock of /proc/uptime, which a shell can read too."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def seconds(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*) ?([smh]?)", text)
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time above zero, such as 90s or 30m")
    return float(match[1]) * {"m": 60, "h": 3600}.get(match[2], 1)


def wait_for(what: str, look: Callable[[], Found | None], every: float = 0.1, limit: float = PATIENCE_SECONDS) -> Found:
    deadline = now() + limit
    while not (found := look()):
        if now() > deadline:
            raise Failure(f"waited {limit:.0f} s in vain for {what}")
        time.sleep(every)
    return found


def wait_until(what: str, holds: Callable[[], object], limit: float = PATIENCE_SECONDS) -> None:
    wait_for(f"this: {what}", holds, limit=limit)


def attempt(command: Command, given: str = "", limit: float = PATIENCE_SECONDS) -> subprocess.CompletedProcess[str]:
    pipe = subprocess.PIPE
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True, errors="replace")
    try:
        said = process.communicate(given, limit)
    except subprocess.TimeoutExpired:
        # No wait follows, since a process that a mount has left unanswered cannot even die.
        process.kill()
        raise Failure(f"`{' '.join(map(str, command))}` did not end in {limit:.0f} s") from None
    return subprocess.CompletedProcess(command, process.returncode, *said)


def run(command: Command, given: str = "", limit: float = PATIENCE_SECONDS) -> str:
    done = attempt(command, given, limit)
    if done.returncode != 0:
        said = (done.stderr or done.stdout).strip()
        raise Failure(f"`{' '.join(map(str, command))}` exited with {done.returncode}: {said}")
    return done.stdout


def mendfs_mounts() -> dict[int, Path]:
    """By mount id, dead ones too. This touches none of them."""
    rows = (line.split() for line in Path("/proc/self/mountinfo").read_text().splitlines())
    return {int(row[0]): Path(row[4]) for row in rows if row[row.index("-") + 1].endswith(".mendfs")}


@contextlib.contextmanager
def sandbox(*arguments: str, output: IO[bytes] | None = None, keep: bool = False) -> Iterator[subprocess.Popen[bytes]]:
    """Starts this script with `arguments`. Its folder goes afterwards, but for the logs of a failure."""
    if os.geteuid() != 0:
        raise Failure("this needs root")
    if missing := [tool for tool in ("ip", "etcd", "openssl") if not shutil.which(tool)]:
        raise Failure(f"cannot find {', '.join(missing)}: install iproute2, etcd-server and openssl")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = Path(tempfile.mkdtemp(prefix=f"mendfs-{Path(sys.argv[0]).name}-")).resolve()
    (folder / "logs").mkdir()
    foreign = re.compile(r".*_proxy|etcd.*|notify_socket", re.IGNORECASE)
    variables = {name: value for name, value in os.environ.items() if not foreign.fullmatch(name)}
    variables[FOLDER_VARIABLE] = str(folder)
    # `unshare` is never killed, so the mounts outlive their daemons. The last process of a mount namespace unmounts
    # what is in it, and a daemon that did that as it died would wait for ever for its own answer.
    namespaces = ["unshare", "--net", "--pid", "--mount-proc", "--fork"]
    command = [*namespaces, "sh", "-c", FIRST_PROCESS, "sh", sys.executable, sys.argv[0], *arguments]
    process = subprocess.Popen(
        command, env=variables, stdin=subprocess.PIPE, stdout=output, stderr=output, start_new_session=True
    )
    try:
        yield process
    finally:
        process.communicate(timeout=PATIENCE_SECONDS)
        if keep:
            print(f"Everything is kept in {folder}", file=sys.stderr)
        elif process.returncode == 0:
            shutil.rmtree(folder)
        else:
            run(["find", folder, "-mindepth", "1", "-not", "-regex", f"{re.escape(str(folder))}/logs.*", "-delete"])
            print(f"The logs of `{' '.join([sys.argv[0], *arguments])}` are in {folder}/logs", file=sys.stderr)


def is_inside() -> bool:
    return FOLDER_VARIABLE in os.environ


class Host:
    """Make one with `Network.add_host`."""

    def __init__(self, name: str, address: str, namespace: Path) -> None:
        self.name = name
        self.address = address
        self.namespace = namespace

    def command(self, *words: str | Path) -> Command:
        return ["nsenter", f"--net={self.namespace}", *words]


class Network:
    """The inside of a sandbox. A script makes one, before anything else."""

    def __init__(self) -> None:
        self.folder = Path(os.environ[FOLDER_VARIABLE])
        self.logs = self.folder / "logs"
        self.hosts: list[Host] = []
        self.cut_numbers = itertools.count(1)
        # Our copies of the machine's mounts would keep their daemons from ending when they are unmounted.
        for point in mendfs_mounts().values():
            if not self.folder.is_relative_to(point):
                ctypes.CDLL(None).umount2(bytes(point), MNT_DETACH)
        run(["ip", "link", "set", "lo", "up"])
        Path("/proc/sys/net/ipv4/ip_forward").write_text("1")

    def add_host(self, name: str) -> Host:
        host = Host(name, f"10.63.0.{len(self.hosts) + 1}", self.folder / f"{name}.network")
        self.hosts.append(host)
        host.namespace.touch()
        run(["unshare", f"--net={host.namespace}", "true"])
        outside = f"""link add to-{name} type veth peer name eth0 netns {host.namespace}
            address add {ROUTER} peer {host.address} dev to-{name}
            link set to-{name} up"""
        inside = f"""link set lo up
            address add {host.address} peer {ROUTER} dev eth0
            link set eth0 up
            route add default via {ROUTER}"""
        run(["ip", "-batch", "-"], outside)
        run(host.command("ip", "-batch", "-"), inside)
        return host

    @contextlib.contextmanager
    def cut(self, side: Iterable[Host], other_side: Iterable[Host]) -> Iterator[None]:
        """The router drops all packets between the two sides, and tells neither. Cuts may overlap."""
        priority = next(self.cut_numbers)
        pairs = {way for pair in itertools.product(side, other_side) for way in (pair, pair[::-1])}
        rules = [f"priority {priority} from {one.address} to {other.address} blackhole\n" for one, other in pairs]
        run(["ip", "-batch", "-"], "".join(f"rule add {rule}" for rule in rules))
        yield
        run(["ip", "-batch", "-"], "".join(f"rule delete {rule}" for rule in rules))


class Daemon:
    """A program on a host. Threads may start, kill and pause it in any order."""

    def __init__(self, host: Host, log: Path, *words: str | Path) -> None:
        self.host = host
        self.log = log
        self.words = list(words)
        self.process: subprocess.Popen[bytes] | None = None
        self.lock = threading.Lock()

    def start(self) -> None:
        with self.lock, self.log.open("ab") as log:
            if not self.process:
                self.process = subprocess.Popen(self.host.command(*self.words), stdout=log, stderr=log)

    def send(self, number: signal.Signals) -> None:
        with self.lock:
            if self.process:
                self.process.send_signal(number)

    def kill(self) -> None:
        self.expect_running()
        with self.lock:
            if process := self.process:
                self.process = None
                process.kill()
                process.wait(PATIENCE_SECONDS)

    def exit_code(self) -> int:
        """Waits for it to end by itself."""
        process, self.process = self.process, None
        assert process
        wait_for(f"{self.log.stem} to end", lambda: process.poll() is not None)
        return process.returncode

    def restart_after(self, error: str) -> None:
        """Starts it again if it has exited with an error that has these words."""
        with self.lock:
            if not self.process or self.process.poll() != 1:
                return
            if not re.match(f"error: .*{re.escape(error)}", self.said().splitlines()[-1]):
                return
            self.process = None
        self.start()

    def expect_running(self) -> None:
        """Fails if it has ended unasked."""
        with self.lock:
            if self.process and self.process.poll() is not None:
                last_words = "\n".join(self.said().splitlines()[-3:])
                raise Failure(f"{self.log.stem} ended with {self.process.returncode}: {last_words}")

    def said(self) -> str:
        return self.log.read_text(errors="replace")


@contextlib.contextmanager
def killed(*daemons: Daemon) -> Iterator[None]:
    for daemon in daemons:
        daemon.kill()
    yield
    for daemon in daemons:
        daemon.start()


@contextlib.contextmanager
def paused(*daemons: Daemon) -> Iterator[None]:
    for daemon in daemons:
        daemon.send(signal.SIGSTOP)
    yield
    for daemon in daemons:
        daemon.send(signal.SIGCONT)
