"""The checks of `check-standby` in which several machines have the pool mounted."""

import select
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from lib.cluster import Machine
from lib.sandbox import PATIENCE_SECONDS, attempt, now, paused, run, wait_until
from lib.scratch import Failure
from lib.standby_trial import Trial
from lib.trials import expect

# The lease, and some seconds for a busy machine.
MOST_SECONDS_HELD_UP = 15
EVALUATE = """
import errno, fcntl, os, sys
os.chdir(sys.argv[1])
names = {"os": os, "fcntl": fcntl}
for line in sys.stdin:
    try:
        print(repr(eval(line, names)), flush=True)
    except OSError as error:
        print(errno.errorcode[error.errno], flush=True)
"""
INSERT = """
import os, random, sqlite3, sys
database = sqlite3.connect(sys.argv[1], timeout=100, isolation_level=None)
for _ in range(int(sys.argv[2])):
    database.execute("BEGIN IMMEDIATE")
    database.execute("CREATE TABLE IF NOT EXISTS rows (number INTEGER UNIQUE, payload BLOB)")
    database.execute("INSERT INTO rows SELECT count(*), ? FROM rows", [os.urandom(random.randrange(9000))])
    database.execute("COMMIT")
print(*database.execute("PRAGMA integrity_check").fetchone(), *database.execute("SELECT count(*) FROM rows").fetchone())
"""


class Program:
    """A process in a mount's root, which keeps its open files from one expression to the next."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        command = [sys.executable, "-c", EVALUATE, str(machine.root)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def begin(self, expression: str) -> None:
        print(expression, file=self.process.stdin, flush=True)

    def evaluate(self, expression: str) -> str:
        self.begin(expression)
        return self.outcome(expression)

    def outcome(self, expression: str) -> str:
        """Gives the value of what has been begun, or the name of the errno."""
        assert self.process.stdout
        if not select.select([self.process.stdout], [], [], PATIENCE_SECONDS)[0]:
            raise Failure(f"`{expression}` hangs on {self.machine.name}")
        return str(self.process.stdout.readline().strip())

    def expect(self, expression: str, expected: str = "None") -> None:
        found = self.evaluate(expression)
        expect(found == expected, f"`{expression}` on {self.machine.name} gives {found}, not {expected}")

    def lock(self, name: str) -> None:
        """The descriptor has the file's name."""
        self.expect(f"fcntl.flock({name} := os.open('{name}', os.O_RDWR | os.O_CREAT), fcntl.LOCK_EX)")


def mount_all(trial: Trial) -> list[Machine]:
    """An owner, a standby that is a client, and a client."""
    owner, standby, client = machines = trial.build()
    owner.stand_by_as_client()
    owner.wait_for_role("owner", 0)
    standby.stand_by_as_client()
    client.launch("--join")
    wait_until("all have mounted", lambda: all(machine.has_mount() for machine in machines))
    trial.expect_listed(owner, owner, standby)
    trial.write(client)
    return machines


def is_locked(path: Path) -> bool:
    return attempt(["flock", "--nonblock", path, "true"]).returncode != 0


def open_files(trial: Trial) -> None:
    """Open files, deleted ones too, locks and unsynced writes last through a takeover and a handover."""
    first, second, client = mount_all(trial)
    programs = [Program(second), Program(client)]
    for program in programs:
        program.lock(program.machine.name)
        program.lock("gone")
        program.expect("os.write(gone, b'kept' * 200_000) and os.unlink('gone')")

    def survive(change: Callable[[], object], successor: Machine, text: str) -> None:
        for program in programs:
            program.expect(f"os.pwrite({program.machine.name}, b'{text}' * 100_000, 0)", "800000")
            program.expect(f"os.mkdir('{text}-{program.machine.name}')")
        since = now()
        change()
        successor.wait_for_role("owner", since)
        for program, other in zip(programs, (client, second), strict=True):
            name = program.machine.name
            program.expect(f"os.fsync({name})")
            program.expect("os.pread(gone, 900_000, 0) == b'kept' * 200_000", "True")
            expect(run(["cat", other.root / name]) == text * 100_000, f"{other.name} lacks the write of {name}")
            run(["test", "-d", other.root / f"{text}-{name}"])
            expect(is_locked(other.root / name), f"{name} lost its lock in the {text}")
        print(f"{text} in {now() - since:.1f} s;", end=" ")
        trial.expect_files(client)

    survive(first.kill, second, "takeover")
    first.stand_by_as_client()
    trial.expect_listed(second, second, first)
    survive(lambda: client.mendfs("handover"), first, "handover")
    listed = sorted(each["machine"] for each in client.status()["clients"])
    expect(listed == [second.name, client.name], f"the clients are {listed}")


def silent_mount(trial: Trial, silent: Machine, other: Machine, silence: AbstractContextManager[None]) -> float:
    """Returns how long it held the others up."""
    sleeper, rival = Program(silent), Program(other)
    run(["dd", f"of={other.root / 'cached'}"], "old")
    sleeper.expect("os.pread(cached := os.open('cached', os.O_RDONLY), 9, 0)", "b'old'")
    sleeper.lock("locked")
    sleeper.expect("os.write(locked, b'late' * 100_000)", "400000")
    since = now()
    with silence:
        rival.lock("locked")
        print(f"held the others up for {(seconds := now() - since):.1f} s")
        rival.expect("os.ftruncate(locked, 0) or os.write(locked, b'newer') and os.fsync(locked)")
        run(["dd", f"of={other.root / 'cached'}", "conv=notrunc,fsync"], "new")
        # The read is then the first thing that the daemon finds when it comes back.
        sleeper.begin(read := "os.pread(cached, 9, 0)")
        time.sleep(1)
    expect((found := sleeper.outcome(read)) == "b'new'", f"{silent.name} reads {found} after the change")
    sleeper.expect("os.write(locked, b'later') and os.fsync(locked)", "EIO")
    sleeper.evaluate("os.close(locked)")
    for machine in (silent, other):
        expect(run(["cat", machine.root / "locked"]) == "newer", f"{machine.name} shows a write that came too late")
        trial.expect_files(machine)
    return seconds


def paused_client(trial: Trial) -> None:
    """A paused client loses its lock with its lease. It then commits nothing late, and shows no stale page."""
    _, standby, client = mount_all(trial)
    expect(silent_mount(trial, client, standby, paused(client)) < MOST_SECONDS_HELD_UP, "that is longer than a lease")


def paused_listener(trial: Trial) -> None:
    """The same holds for a paused owner, whose mount goes on as a client."""
    owner, _, client = mount_all(trial)
    silent_mount(trial, owner, client, paused(owner))


def cut_off_listener(trial: Trial) -> None:
    """The same holds for an owner that is cut off from everything."""
    owner, _, client = mount_all(trial)
    others = [host for host in trial.network.hosts if host is not owner.host]
    silent_mount(trial, owner, client, trial.network.cut([owner.host], others))


def sqlite(trial: Trial) -> None:
    """Two machines write one SQLite database with a rollback journal, while the owner is killed."""
    owner, standby, client = mount_all(trial)
    rows = 150

    def inserting(machine: Machine, count: int) -> list[str]:
        return [sys.executable, "-c", INSERT, str(machine.root / "database"), str(count)]

    writers = [subprocess.Popen(inserting(machine, rows), stdout=subprocess.DEVNULL) for machine in (standby, client)]
    wait_until("rows are written", lambda: int(attempt(["stat", "-c%s", owner.root / "database"]).stdout or 0) > 1e5)
    owner.kill()
    expect(any(writer.poll() is None for writer in writers), "the writers ended before the owner")
    expect([writer.wait(3 * PATIENCE_SECONDS) for writer in writers] == [0, 0], "a transaction failed")
    said = run(inserting(client, 0))
    expect(said == f"ok {2 * rows}\n", f"the database says {said}")


CHECKS: list[Callable[[Trial], None]] = [open_files, paused_client, paused_listener, cut_off_listener, sqlite]
