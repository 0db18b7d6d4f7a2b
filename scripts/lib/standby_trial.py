"""What the checks of `check-standby` share: a small cluster, and the files that it must keep.

Only child processes touch a mount, so that one which hangs fails a check and does not hang it.
"""

import secrets
import subprocess
import sys
import time
from pathlib import Path

from lib.cluster import Cluster, Machine
from lib.etcd import Authority, Etcd
from lib.sandbox import PATIENCE_SECONDS, Network, attempt, now, run, wait_for
from lib.scratch import Document
from lib.trials import expect

# Longer than the lease, and than the 10 s after which a server drops a silent lock holder.
OUTAGE_SECONDS = 13
HOLD_OPEN = """
import os, sys
file = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT)
os.write(file, sys.argv[2].encode())
print("written", flush=True)
sys.stdin.read()
os.fsync(file)
"""


class OpenFile:
    """A file that has been written to, and neither synced nor closed."""

    def __init__(self, path: Path, text: str) -> None:
        said = path.parent.with_name(f"{path.name}.said")
        with said.open("w") as stream:
            command = [sys.executable, "-c", HOLD_OPEN, str(path), text]
            self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=stream, stderr=stream)
        wait_for(f"a write to {path.name}", lambda: said.read_text() == "written\n")

    def begin_sync(self) -> None:
        assert self.process.stdin
        self.process.stdin.close()

    def is_acknowledged(self) -> bool:
        return self.process.wait(PATIENCE_SECONDS) == 0


class Trial:
    """Four nodes, one member of etcd and three machines, of which none runs yet."""

    def __init__(self, repeat: int, within_seconds: float | None) -> None:
        self.repeat = repeat
        self.within_seconds = within_seconds
        self.network = Network()
        self.files: dict[str, str] = {}

    def build(
        self, keys: Document | None = None, authority: Authority | None = None, etcd_options: Document | None = None
    ) -> list[Machine]:
        keys = {"policy": {"default": {"code": "msr", "tolerate": 1}}} | (keys or {})
        self.etcd = Etcd(self.network, 1, authority, etcd_options)
        self.cluster = Cluster(self.network, self.etcd, 4, ["alder", "birch", "cedar"], keys)
        return self.cluster.machines

    def own(self, machine: Machine, *options: str) -> None:
        since = now()
        machine.launch(*options)
        machine.wait_for_role("owner", since)
        self.write(machine)

    def stand_by(self, machine: Machine) -> None:
        since = now()
        machine.launch("--standby")
        machine.wait_for_role("standby", since)
        wait_for(f"{machine.name} to be listed", lambda: machine.name in machine.status()["standbys"], every=0.5)

    def pair(self, keys: Document | None = None, authority: Authority | None = None) -> list[Machine]:
        """An owner, a standby, and a machine that runs nothing."""
        owner, standby, _ = machines = self.build(keys, authority)
        self.own(owner, "--standby")
        self.stand_by(standby)
        return machines

    def write(self, machine: Machine) -> None:
        expect(machine.has_mount(), f"{machine.name} has no mount")
        name, text = f"file-{len(self.files)}", secrets.token_hex(20_000)
        run(["dd", f"of={machine.root / name}", "bs=1M", "conv=fsync"], text)
        self.files[name] = text

    def expect_files(self, machine: Machine) -> None:
        """It has every synced file, and takes another."""
        for name, text in self.files.items():
            expect(run(["cat", machine.root / name]) == text, f"{name} on {machine.name} is not what was synced")
        self.write(machine)

    def expect_takeover(self, successor: Machine, since: float) -> float:
        seconds = successor.wait_for_role("owner", since) - since
        self.expect_files(successor)
        return seconds

    def expect_no_takeover(self, owner: Machine, standby: Machine) -> None:
        """The owner goes on writing, for longer than any takeover needs."""
        deadline, roles = now() + OUTAGE_SECONDS, [owner.roles(), standby.roles()]
        while now() < deadline:
            self.write(owner)
            expect(not standby.has_mount(), f"{standby.name} mounted beside a live owner")
            time.sleep(1)
        expect(roles == [owner.roles(), standby.roles()], "a role changed beside a live owner")

    def expect_listed(self, asked: Machine, owner: Machine | None, *standbys: Machine) -> None:
        expected = (owner and owner.name, sorted(standby.name for standby in standbys), None)

        def is_listed() -> bool:
            status = asked.status()
            return (status["owner"], sorted(status["standbys"]), status["coordinator_problem"]) == expected

        wait_for(f"status on {asked.name} to give the owner, standbys and problem {expected}", is_listed, every=0.5)

    def expect_warnings(self, asked: Machine, *kinds: str) -> None:
        def are_shown() -> bool:
            return tuple(warning["kind"] for warning in asked.status()["warnings"]) == kinds

        wait_for(f"status on {asked.name} to warn of {kinds}", are_shown, every=0.5)

    def report(self, times: list[float]) -> None:
        print(f"took over in {', '.join(f'{each:.1f}' for each in times)} s")
        if self.within_seconds:
            expect(max(times) <= self.within_seconds, f"a takeover took more than {self.within_seconds:g} s")


def expect_refusal(done: subprocess.CompletedProcess[str], *words: str) -> None:
    command = " ".join(map(str, done.args[3:]))
    expect(done.returncode == 1, f"`{command}` exited with {done.returncode}, not 1: {done.stderr}")
    for word in words:
        expect(word in done.stderr.lower(), f"`{command}` does not say {word!r}: {done.stderr}")


def expect_mount_refused(machine: Machine, *words: str) -> None:
    expect_refusal(machine.attempt("mount", machine.root), *words)
    expect(not machine.has_mount(), f"{machine.name} mounted all the same")


def expect_fenced(machine: Machine, earlier_times: int = 0) -> None:
    """A former owner says why, and its dead mount stays."""
    wait_for(f"{machine.name} to say 'taken over'", lambda: machine.said().count("taken over") > earlier_times)
    wait_for(f"{machine.name}'s mount to die", lambda: "not connected" in attempt(["ls", machine.root]).stderr)
    expect(machine.has_mount(), f"{machine.name} left its mount point bare")
    expect(attempt(["touch", machine.root / "late"]).returncode != 0, f"{machine.name} still takes a file")
