"""The checks of `check-standby` in which something fails: an owner, its network or etcd."""

import contextlib
import time
from collections.abc import Callable

from lib.cluster import Machine
from lib.sandbox import attempt, killed, now, paused, run, wait_for
from lib.scratch import binary
from lib.standby_trial import OUTAGE_SECONDS, OpenFile, Trial, expect_fenced, expect_mount_refused
from lib.trials import expect


def kill(trial: Trial) -> None:
    """The standby takes over from a killed owner, whose dead mount goes at its own next takeover.

    A hold and a pause that a third machine has ordered stay, and the new owner warns of what has happened.
    """
    owner, standby, third = trial.pair()
    run(third.host.command(binary(), "node", "hold", third.file, "n1"))
    third.mendfs("pause")
    times = []
    for _ in range(trial.repeat):
        since = now()
        owner.kill()
        times.append(trial.expect_takeover(standby, since))
        trial.expect_warnings(third, "owner-died", "no-standby")
        status = third.status()
        expect(status["is_paused"] and status["nodes"]["n1"]["held_seconds"], "the takeover ended a hold or a pause")
        trial.stand_by(owner)
        trial.expect_warnings(third, "owner-died")
        owner, standby = standby, owner
        trial.expect_listed(owner, owner, standby)
    owner.mendfs("handover")
    trial.expect_files(standby)
    trial.report(times)


def pause(trial: Trial) -> None:
    """A paused owner is replaced. When it wakes it acknowledges nothing, says why, and stands by."""
    owner, standby, _ = trial.pair()
    times = []
    for number in range(trial.repeat):
        late, earlier_times = OpenFile(owner.root / f"late-{number}", "too late"), owner.said().count("taken over")
        since = now()
        with paused(owner):
            times.append(trial.expect_takeover(standby, since))
            late.begin_sync()
        expect(not late.is_acknowledged(), "the former owner acknowledged an fsync")
        expect_fenced(owner, earlier_times)
        owner.wait_for_role("standby", since)
        owner, standby = standby, owner
        trial.expect_listed(owner, owner, standby)
        trial.expect_files(owner)
    trial.report(times)


def pause_plain(trial: Trial) -> None:
    """A former owner that is no standby exits with 1, and `unmount` clears its dead mount."""
    owner, standby, _ = trial.build()
    trial.own(owner)
    trial.stand_by(standby)
    since = now()
    with paused(owner):
        trial.expect_takeover(standby, since)
    expect(owner.exit_code() == 1, "the former owner did not exit with 1")
    expect_fenced(owner)
    run([binary(), "unmount", owner.root])
    expect(not owner.has_mount() and not any(owner.root.iterdir()), "the mount point is not bare and empty")


def partition(trial: Trial) -> None:
    """An owner that is cut off from everything is replaced, and is fenced when it is back."""
    owner, standby, _ = trial.pair()
    late = OpenFile(owner.root / "late", "too late")
    since = now()
    with trial.network.cut([owner.host], trial.network.hosts):
        late.begin_sync()
        seconds = trial.expect_takeover(standby, since)
    expect(not late.is_acknowledged(), "the former owner acknowledged an fsync")
    expect_fenced(owner)
    trial.expect_listed(standby, standby, owner)
    print(f"took over in {seconds:.1f} s")


def cut_from_nodes(trial: Trial) -> None:
    """An owner that has etcd and no nodes gives way to a standby that has both."""
    owner, standby, _ = trial.pair()
    since = now()
    with trial.network.cut([owner.host], trial.cluster.node_hosts):
        seconds = trial.expect_takeover(standby, since)
    owner.wait_for_role("standby", since)
    trial.expect_listed(standby, standby, owner)
    expect(attempt(["touch", owner.root / "late"]).returncode != 0, "the former owner's mount point takes a file")
    print(f"took over in {seconds:.1f} s")


def ride_out(trial: Trial, outage: Callable[[Machine], contextlib.AbstractContextManager[None]]) -> None:
    owner, standby, _ = trial.pair()
    roles = [owner.roles(), standby.roles()]
    with outage(owner):
        trial.expect_no_takeover(owner, standby)
        status = owner.status()
        expect(bool(status["coordinator_problem"]), "status does not say that etcd is away")
        expect(not status["read_only"], "the owner's status is read-only")
        wait_for("mendfs_coordinator_up 0", lambda: owner.metrics()["mendfs_coordinator_up"] == 0, every=0.5)
    for machine in (owner, standby):
        trial.expect_listed(machine, owner, standby)
    trial.expect_files(owner)
    expect(roles == [owner.roles(), standby.roles()], "a role changed when etcd came back")


def etcd_killed(trial: Trial) -> None:
    """The owner goes on writing while etcd is down, and is listed again afterwards."""
    ride_out(trial, lambda _: killed(*trial.etcd.members))


def etcd_paused(trial: Trial) -> None:
    """The same while etcd is paused."""
    ride_out(trial, lambda _: paused(*trial.etcd.members))


def cut_from_etcd(trial: Trial) -> None:
    """The same while only the owner is cut off from etcd, and so loses its lease."""
    ride_out(trial, lambda owner: trial.network.cut([owner.host], trial.etcd.hosts))


def etcd_and_owner_killed(trial: Trial) -> None:
    """Without etcd nobody takes over from a dead owner, and nobody mounts. With it back, the standby does."""
    owner, standby, third = trial.pair()
    since = now()
    with killed(*trial.etcd.members):
        owner.kill()
        expect_mount_refused(third, trial.etcd.hosts[0].address)
        time.sleep(max(0, since + OUTAGE_SECONDS - now()))
        expect(not standby.has_mount(), "the standby mounted without etcd")
    trial.expect_takeover(standby, since)


def two_standbys(trial: Trial) -> None:
    """One of two standbys takes over, and then the other."""
    owner, *standbys = trial.pair()
    trial.stand_by(standbys[1])
    trial.expect_listed(owner, owner, *standbys)
    since = now()
    owner.kill()
    first = wait_for("a standby to mount", lambda: next(filter(Machine.has_mount, standbys), None))
    (second,) = set(standbys) - {first}
    trial.expect_takeover(first, since)
    trial.expect_listed(second, first, second)
    expect(not second.has_mount(), "both standbys mounted")
    since = now()
    first.kill()
    trial.expect_takeover(second, since)
    trial.expect_listed(second, second)


CHECKS = [
    kill,
    pause,
    pause_plain,
    partition,
    cut_from_nodes,
    etcd_killed,
    etcd_paused,
    cut_from_etcd,
    etcd_and_owner_killed,
    two_standbys,
]
