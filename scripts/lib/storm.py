"""The course of a storm on an owner and a standby: its rounds of faults, its workers, and the audits at its end."""

import json
import shutil
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator

from lib.cluster import Cluster, Machine
from lib.etcd import Etcd
from lib.receipts import ChangeLog, Receipt
from lib.sandbox import Daemon, Network, now, run, wait_for
from lib.scratch import CHECKOUT, Failure
from lib.storm_faults import DELETION, ETCD_MEMBERS, HANDOVER, NODES, TOLERATE, Fault, inflict, rounds, struck
from lib.storm_verdict import Blow, expect_one_writer

POOL = {"repair_after": "8s", "policy": {"default": {"code": "msr", "tolerate": TOLERATE, "max_width": 6}}}
HEALING_SECONDS = 300


class Storm:
    machine_names = "ab"
    jobs: tuple[str, ...] = ("write-1", "write-2", "read-1")
    worker_options: tuple[str, ...] = ()

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.network = Network()
        self.cluster = Cluster(self.network, Etcd(self.network, ETCD_MEMBERS), NODES, [*self.machine_names], POOL)
        self.owner, self.standby = self.cluster.machines[:2]
        writers = [f"{name}-{job}" for name in self.machine_names for job in self.jobs if job.startswith("write")]
        self.change_logs = [ChangeLog(self.network.logs / f"{writer}.changes") for writer in writers]
        self.workers = [self.worker(machine, job) for machine in self.cluster.machines for job in self.jobs]
        self.events: list[str] = []
        self.blows: list[Blow] = []
        self.lost: set[Daemon] = set()
        self.failures: list[str] = []
        threading.excepthook = lambda thread: self.failures.append(repr(thread.exc_value))

    def worker(self, machine: Machine, job: str) -> Daemon:
        name, logs = f"{machine.name}-{job}", self.network.logs
        python = ["env", f"PYTHONPATH={CHECKOUT / 'scripts'}", sys.executable, "-B"]
        program = [*python, "-m", "lib.storm_workers", job.split("-")[0]]
        arguments = [str(machine.root), str(logs), name, str(self.seed), *self.worker_options]
        return Daemon(machine.host, logs / f"{name}.log", *program, *arguments)

    def note(self, text: str) -> None:
        with (self.network.logs / "storm.log").open("a") as log:
            log.write(f"{time.strftime('%T', time.gmtime())} {now():.2f} {text}\n")

    def receipts(self) -> list[Receipt]:
        return [receipt for log in self.change_logs for receipt in log.receipts.values()]

    def writing_machines(self, since: float) -> list[str]:
        """Those that have acknowledged a change that was begun after `since`, the latest last."""
        self.expect_no_failure()
        for log in self.change_logs:
            log.follow()
        latest = [next(reversed(log.receipts.values())) for log in self.change_logs if log.receipts]
        return [each.machine for each in sorted(latest, key=lambda each: each.begun_at) if each.begun_at > since]

    def active_owner(self, since: float) -> str | None:
        """The owner, if the pool has acknowledged a change that was begun after `since`."""
        return next(reversed(self.writing_machines(since)), None)

    def ownerships(self) -> list[tuple[float, str]]:
        """When each machine got the pool, in order."""
        roles = ((role, machine.name) for machine in self.cluster.machines for role in machine.roles())
        return sorted((role.at, name) for role, name in roles if role.name == "owner")

    def expect_no_failure(self) -> None:
        for daemon in self.cluster.daemons() + self.workers:
            daemon.expect_running()
        if self.failures:
            raise Failure(self.failures[0])

    def wait_for_writes(self) -> None:
        since = now()
        if wait_for("a write to be acknowledged", lambda: self.active_owner(since)) != self.owner.name:
            self.owner, self.standby = self.standby, self.owner
        self.note(f"{self.owner.name} acknowledges writes")

    def is_healthy(self) -> bool:
        self.wait_for_writes()
        status = self.owner.status()
        states = {name: node["state"] for name, node in status["nodes"].items() if node["state"] != "online"}
        self.note(f"the pool is {status['state']} {states} {status['advice']}")
        if "retired" in states.values() and status["state"] == "healthy":
            # The one step that the manual leaves to the operator: a node that was given up has come back empty.
            self.owner.mendfs("apply")
            self.events.append("`apply` for a node that came back empty")
        return status["state"] == "healthy" and not status["read_only"] and not states

    def wait_until_healthy(self) -> None:
        wait_for("the pool to heal", self.is_healthy, every=1, limit=HEALING_SECONDS)
        self.lost.clear()

    def suffer(self, fault: Fault, taken_over: threading.Event) -> None:
        time.sleep(fault.delay_seconds)
        daemons = struck(self.cluster, fault, self.owner, self.standby)
        label, kind = f"{fault.kind}: {' '.join(daemon.host.name for daemon in daemons)}", fault.kind
        blow = Blow(kind, self.owner.name, now())
        if fault.may_unseat():
            self.blows.append(blow)
        self.note(f"begin {label} {fault.targets if 'from most' in kind else ''}")
        if kind == DELETION:
            self.lost.update(daemons)
            self.cluster.delete_directory(*daemons)
        elif kind == HANDOVER:
            # Another fault may have taken etcd or the standby away.
            if (done := self.owner.attempt("handover")).returncode != 0:
                self.note(done.stderr.strip())
                kind = "handover that failed amid other faults"
        else:
            with inflict(self.cluster, fault, daemons, self.owner):
                if fault.seconds is None:
                    taken_over.wait()
                else:
                    time.sleep(fault.seconds)
        blow.ended_at = now()
        self.events.append(kind)
        self.note(f"end {label}")

    def weather(self, faults: list[Fault]) -> None:
        def wait_out(threads: list[threading.Thread]) -> None:
            for thread in threads:
                # Each has a limit of its own.
                while thread.is_alive():
                    thread.join(0.5)
                    self.expect_no_failure()

        since, taken_over = now(), threading.Event()
        threads = [threading.Thread(target=self.suffer, args=[fault, taken_over], daemon=True) for fault in faults]
        for thread in threads:
            thread.start()
        if faults[0].seconds is None:
            wait_out(threads[1:])
            wait_for(f"{self.standby.name} to take over", lambda: self.active_owner(since) == self.standby.name)
            taken_over.set()
        wait_out(threads)
        self.wait_for_writes()

    def launch(self) -> None:
        self.owner.launch("--standby")
        self.owner.wait_for_role("owner", 0)
        self.standby.launch("--standby")

    def schedule(self) -> Iterator[list[Fault]]:
        return rounds(self.seed)

    def begin(self) -> None:
        self.launch()
        run(["mkdir", *(self.owner.root / log.name for log in self.change_logs)])
        self.owner.mendfs("sync")
        for worker in self.workers:
            worker.start()
        self.wait_for_writes()

    def rage(self, duration: float) -> None:
        deadline, schedule = now() + duration, self.schedule()
        while now() < deadline:
            faults = next(schedule)
            doomed = {self.cluster.nodes[fault.targets[0]] for fault in faults if fault.kind == DELETION}
            if self.lost and self.is_healthy():
                self.lost.clear()
            if len(self.lost | doomed) > TOLERATE or self.lost & doomed:
                self.wait_until_healthy()
            self.weather(faults)

    def audit(self, job: str) -> None:
        auditor = self.worker(self.owner, job)
        run(auditor.words, limit=HEALING_SECONDS)

    def end(self) -> None:
        self.wait_until_healthy()
        for worker in self.workers:
            worker.send(signal.SIGTERM)
        for worker in self.workers:
            if worker.exit_code() != 0:
                raise Failure(f"{worker.log.stem}: {worker.said().splitlines()[-1:]}")
        self.writing_machines(0)
        self.audit("audit-warm")
        scrub = json.loads(self.owner.mendfs("scrub", "--json", limit=HEALING_SECONDS))
        self.note(f"scrub: {scrub}")
        if any(scrub["damage_found"].values()) or scrub["lost_paths"]:
            raise Failure(f"the scrub of a healthy pool found damage: {scrub}")

    def judge(self) -> list[str]:
        """Returns the lines that this kind of storm adds to the report."""
        expect_one_writer(self.receipts())
        return [
            f"{self.counts()['old reads from a former owner']} reads on a former owner showed a file as it had been."
        ]

    def counts(self) -> Counter[str]:
        each = (Counter[str](json.loads(path.read_text())) for path in self.network.logs.glob("*.counts"))
        return sum(each, Counter())

    def mount_cold(self) -> None:
        """Nothing but the nodes is left: no daemon has had a chance to save anything."""
        for machine in sorted(self.cluster.machines, key=lambda machine: machine is self.owner):
            machine.kill()
            shutil.rmtree(machine.index)
        since = now()
        self.owner.launch("--standby")
        self.owner.wait_for_role("owner", since)
        self.audit("audit-cold")
        self.cluster.expect_no_panic()
