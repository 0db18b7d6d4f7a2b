"""The faults of a storm, in rounds. The seed alone decides each round; who is the owner is decided as it begins."""

import contextlib
import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass, field

from lib.cluster import Cluster, Machine
from lib.sandbox import Daemon, killed, paused

NODES = 8
TOLERATE = 2
ETCD_MEMBERS = 3

NODE_FAULTS = ["node killed", "node paused", "node partitioned", "node cut from the nodes", "node cut from the owner"]
DELETION = "node directory deleted"
HANDOVER = "handover"
# After any of these the standby must take over, if they last.
OWNER_FAULTS = ["owner killed", "owner paused", "owner partitioned", "owner cut from most nodes"]
BLACKOUTS = ["most nodes killed", "most nodes paused"]
# None of these may cost the owner the pool.
HARMLESS_FAULTS = ["owner cut from etcd", "standby killed", "standby paused", "standby partitioned"]
CLIENT_FAULTS = [
    f"client {how}" for how in ("killed", "paused", "partitioned", "cut from the owner", "cut from the nodes")
]
ETCD_FAULTS = [
    f"{whom} {how}" for whom in ("etcd member", "all of etcd") for how in ("killed", "paused", "partitioned")
]


@dataclass
class Fault:
    kind: str
    delay_seconds: float
    # None lasts until the standby has taken over.
    seconds: float | None
    # The numbers of the nodes, machines or members of etcd that it strikes.
    targets: list[int] = field(default_factory=list)

    def may_unseat(self) -> bool:
        return self.kind in (*OWNER_FAULTS, *BLACKOUTS, HANDOVER)


def deal(chance: random.Random, kinds: list[str]) -> Iterator[str]:
    """Every kind comes once before any comes twice, so that a short storm has many."""
    while True:
        yield from chance.sample(kinds, len(kinds))


def rounds(seed: int) -> Iterator[list[Fault]]:
    """No more nodes are struck at once than the pool tolerates, except by a fault that may unseat the owner."""
    chance = random.Random(seed)
    main_kinds = deal(chance, [*OWNER_FAULTS, *OWNER_FAULTS, HANDOVER, HANDOVER, *BLACKOUTS, *HARMLESS_FAULTS])
    node_kinds = deal(chance, [*NODE_FAULTS, DELETION, DELETION])
    etcd_kinds, side_kinds = deal(chance, ETCD_FAULTS), deal(chance, HARMLESS_FAULTS)

    def fault(kind: str, targets: list[int]) -> Fault:
        # From less than a lease to more than the 15 s after which an owner gives way.
        seconds = 0 if kind in (DELETION, HANDOVER) else chance.triangular(0.5, 20, 4)
        return Fault(kind, chance.uniform(0, 8), seconds, targets)

    for number in itertools.count():
        most_nodes = chance.sample(range(NODES), chance.randint(NODES // 2 + 1, NODES))
        kind = next(main_kinds) if number else chance.choice(OWNER_FAULTS[:3])
        faults = [fault(kind, most_nodes if "most nodes" in kind else [])]
        if kind in OWNER_FAULTS and (number == 0 or chance.random() < 0.6):
            faults[0].seconds = None
        faults += [fault(next(node_kinds), [node]) for node in chance.sample(range(NODES), chance.randint(1, TOLERATE))]
        if chance.random() < 0.5:
            kind = next(etcd_kinds)
            faults.append(fault(kind, chance.sample(range(ETCD_MEMBERS), ETCD_MEMBERS if "all" in kind else 1)))
        if chance.random() < 0.2:
            faults.append(fault(next(side_kinds), []))
        yield faults


def rounds_with_clients(seed: int, clients: range) -> Iterator[list[Fault]]:
    chance = random.Random(f"{seed} clients")
    kinds = deal(chance, CLIENT_FAULTS)
    for faults in rounds(seed):
        chosen = chance.sample(clients, chance.randint(1, len(clients)))
        yield faults + [Fault(next(kinds), chance.uniform(0, 8), chance.uniform(0.5, 18), [one]) for one in chosen]


def struck(cluster: Cluster, fault: Fault, owner: Machine, standby: Machine) -> list[Daemon]:
    if fault.kind.startswith(("owner", HANDOVER)):
        return [owner]
    if fault.kind.startswith("standby"):
        return [standby]
    if fault.kind.startswith("client"):
        return [cluster.machines[number] for number in fault.targets]
    group = cluster.etcd.members if "etcd" in fault.kind else cluster.nodes
    return [group[number] for number in fault.targets]


def inflict(
    cluster: Cluster, fault: Fault, daemons: list[Daemon], owner: Machine
) -> contextlib.AbstractContextManager[None]:
    """For the faults that last."""
    if fault.kind.endswith("killed"):
        return killed(*daemons)
    if fault.kind.endswith("paused"):
        return paused(*daemons)
    if fault.kind.endswith("partitioned"):
        others = cluster.network.hosts
    elif fault.kind.endswith("from most nodes"):
        others = [cluster.node_hosts[number] for number in fault.targets]
    else:
        sides = {"the nodes": cluster.node_hosts, "the owner": [owner.host], "etcd": cluster.etcd.hosts}
        others = sides[fault.kind.partition(" from ")[2]]
    return cluster.network.cut([daemon.host for daemon in daemons], others)
