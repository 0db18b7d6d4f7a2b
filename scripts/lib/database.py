"""The check of `conformance` in which PostgreSQL is killed together with the daemon, and must lose nothing."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

from lib.sandbox import wait_until
from lib.scratch import Failure, Pool
from lib.trials import TIMEOUT_SECONDS, crash_and_mount, expect, run

USER = "nobody"
CLIENTS = 4
# Short checkpoints, so that the crash may fall into one.
CRAMPED_SETTINGS = ["shared_buffers=4MB", "min_wal_size=2MB", "max_wal_size=4MB"]
SUMS = """select (select sum(abalance) from pgbench_accounts), (select sum(bbalance) from pgbench_branches),
    (select sum(tbalance) from pgbench_tellers), (select sum(delta) from pgbench_history)"""


def program(name: str) -> Path:
    """Debian keeps the server's programs off the search path."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not found:
        raise Failure("cannot find PostgreSQL: install the postgresql package")
    return Path(found).resolve().with_name(name)


class Cluster:
    """Its data is on the mount, and its socket and log are beside it."""

    def __init__(self, root: Path, outside: Path, *, is_cramped: bool) -> None:
        self.data, self.beside = root / "data", outside / "postgres"
        self.settings = ["listen_addresses=", *(CRAMPED_SETTINGS if is_cramped else [])]
        for folder in (self.data, self.beside):
            folder.mkdir(mode=0o700)
            shutil.chown(folder, USER)
        self.address = ["--host", str(self.beside), "--username", USER]
        segments = ["--wal-segsize=1"] if is_cramped else []
        run(program("initdb"), "--data-checksums", *segments, "--no-locale", self.data, user=USER)

    def ask(self, query: str) -> str:
        return run(program("psql"), *self.address, "-XAtc", query, "postgres").strip()

    def transactions(self) -> int:
        return int(self.ask("select count(*) from pgbench_history"))

    @contextlib.contextmanager
    def running(self) -> Iterator[Callable[[], None]]:
        """Gives a function that kills the server and all of its processes."""
        log = self.beside / "log"
        command = [
            str(program("postgres")),
            "-D",
            str(self.data),
            "-k",
            str(self.beside),
            *(f"--{each}" for each in self.settings),
        ]
        with log.open("ab") as stream:
            server = subprocess.Popen(command, stderr=stream, user=USER, cwd="/")

        def is_ready() -> bool:
            expect(server.poll() is None, f"PostgreSQL has ended:\n{log.read_text()[-2000:]}")
            return subprocess.call([program("pg_isready"), "--quiet", *self.address, "--dbname=postgres"]) == 0

        def kill() -> None:
            # Held still, it starts no process and reaps none, so the ids stay those of its own children.
            server.send_signal(signal.SIGSTOP)
            for child in children_of(server.pid):
                os.kill(child, signal.SIGKILL)
            server.kill()

        try:
            wait_until("PostgreSQL is ready", is_ready, TIMEOUT_SECONDS)
            yield kill
        finally:
            server.send_signal(signal.SIGINT)
            server.wait(TIMEOUT_SECONDS)


def children_of(parent: int) -> Iterator[int]:
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError):
            if f"\nPPid:\t{parent}\n".encode() in status.read_bytes():
                yield int(status.parent.name)


def postgres(pool: Pool) -> str:
    wanted, cluster = (
        int(os.environ.get("PGBENCH_TRANSACTIONS", "1000")),
        Cluster(pool.root, pool.folder, is_cramped=True),
    )
    bench = [str(program("pgbench")), *cluster.address]
    with cluster.running() as kill:
        run(*bench, "--initialize", "postgres")
        load = [*bench, "--no-vacuum", f"--client={CLIENTS}", f"--time={TIMEOUT_SECONDS}", "postgres"]
        with subprocess.Popen(load, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as clients:
            try:
                wait_until(
                    "pgbench is under way",
                    lambda: clients.poll() is not None or cluster.transactions() >= wanted,
                    TIMEOUT_SECONDS,
                )
            finally:
                # The daemon first, or the server's files would be written back as they close.
                assert pool.daemon
                pool.daemon.kill()
                kill()
            report = clients.communicate(timeout=TIMEOUT_SECONDS)[0]
    processed = re.search(r"actually processed: (\d+)", report)
    acknowledged = int(processed[1]) if processed else 0
    expect(acknowledged >= wanted - CLIENTS, f"pgbench ended early:\n{report}")

    crash_and_mount(pool)
    # It names a process that may linger as a zombie.
    (cluster.data / "postmaster.pid").unlink()
    for lock in cluster.beside.glob(".s.*.lock"):
        lock.unlink()
    with cluster.running():
        run(
            program("pg_amcheck"),
            *cluster.address,
            "--install-missing",
            "--heapallindexed",
            "--parent-check",
            "postgres",
        )
        found = cluster.transactions()
        expect(acknowledged <= found <= acknowledged + CLIENTS, f"{found} transactions are left of {acknowledged}")
        expect(len(set(cluster.ask(SUMS).split("|"))) == 1, "the balances do not agree")
    return f"{acknowledged} transactions acknowledged, {found} recovered; pg_amcheck finds nothing"
