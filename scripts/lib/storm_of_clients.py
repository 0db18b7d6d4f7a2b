"""A storm in which four machines have the pool mounted. Two of them may own it."""

from collections.abc import Iterator

from lib.sandbox import now, run, wait_for, wait_until
from lib.storm import Storm
from lib.storm_faults import Fault, rounds_with_clients
from lib.storm_shared_files import COUNTER, LOG, SharedFiles


class StormOfClients(Storm):
    machine_names = "abcd"
    jobs = ("write-1", "read-1", "share-1")
    worker_options = ("coherent",)

    def launch(self) -> None:
        self.owner.stand_by_as_client()
        self.owner.wait_for_role("owner", 0)
        self.standby.stand_by_as_client()
        for machine in self.cluster.machines[2:]:
            machine.launch("--join")
        wait_until("all have mounted", lambda: all(machine.has_mount() for machine in self.cluster.machines))
        run(["touch", self.owner.root / COUNTER, self.owner.root / LOG])

    def schedule(self) -> Iterator[list[Fault]]:
        return rounds_with_clients(self.seed, range(2, len(self.machine_names)))

    def expect_no_failure(self) -> None:
        for machine in self.cluster.machines[2:]:
            # A mount that is no standby gives up if it finds no owner at its start.
            machine.restart_after("owner")
        super().expect_no_failure()

    def active_owner(self, since: float) -> str | None:
        owner = self.ownerships()[-1][1]
        return owner if owner in self.writing_machines(since) else None

    def wait_for_writes(self) -> None:
        since = now()
        wait_for("all machines to write", lambda: len(self.writing_machines(since)) == len(self.machine_names))
        super().wait_for_writes()

    def judge(self) -> list[str]:
        counted, appended = (len(SharedFiles(self.network.logs).acknowledged(name)) for name in (COUNTER, LOG))
        return [
            "Reads went through the page cache of every machine, and none was stale.",
            f"All machines counted {counted} times under one lock, and appended {appended} records to one file.",
        ]
