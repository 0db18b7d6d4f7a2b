"""Judges who owned the pool in a storm, from the writers' receipts and the machines' `on_role` alone."""

import itertools
import math
from dataclasses import dataclass

from lib.receipts import Receipt
from lib.scratch import Failure

# An owner that acknowledges a change begun this long after a fault has got over it: by then the servers have dropped
# any connection that the fault had silenced.
RECOVERY_SECONDS = 10


@dataclass
class Blow:
    """A fault that may cost a machine the pool."""

    kind: str
    machine: str
    begun_at: float
    ended_at: float = math.inf


def expect_one_writer(receipts: list[Receipt]) -> None:
    """Once the other machine has acknowledged a change, a mount from before that acknowledges no new one."""
    visits: dict[tuple[str, float], list[Receipt]] = {}
    for receipt in receipts:
        visits.setdefault((receipt.machine, receipt.visit), []).append(receipt)
    for one, other in itertools.combinations(visits.values(), 2):
        if one[0].machine != other[0].machine and one[-1].begun_at > other[0].at and other[-1].begun_at > one[0].at:
            raise Failure(f"both machines acknowledged changes at about {max(one[0].at, other[0].at):.2f}")


def takeovers(mounts: list[tuple[float, str]], blows: list[Blow], receipts: list[Receipt]) -> dict[str, list[float]]:
    """The seconds from each cause until the other machine had mounted. Fails on a takeover that had no cause."""
    times: dict[str, list[float]] = {}
    for (_, former), (at, successor) in itertools.pairwise(sorted(mounts)):
        if former == successor:
            continue
        begun = (receipt.begun_at for receipt in receipts if receipt.machine == former and receipt.at < at)
        well_at = max(begun, default=0)
        causes = [
            blow
            for blow in blows
            if blow.machine == former and blow.begun_at < at and well_at < blow.ended_at + RECOVERY_SECONDS
        ]
        if not causes:
            raise Failure(f"at {at:.2f}, {successor} took over from {former}, which was live and connected")
        times.setdefault(causes[-1].kind, []).append(at - causes[-1].begun_at)
    return times
