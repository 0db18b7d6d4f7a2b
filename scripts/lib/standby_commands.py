"""The checks of `check-standby` on what an operator does and sees."""

import signal
import time

from lib.cluster import Machine
from lib.etcd import Authority
from lib.sandbox import now, run, wait_for
from lib.scratch import binary, without
from lib.standby_trial import OpenFile, Trial, expect_mount_refused, expect_refusal
from lib.trials import expect


def live_owner(trial: Trial) -> None:
    """Nobody mounts beside a live owner. Every machine's commands reach it, and status and metrics name it."""
    owner, standby, third = machines = trial.pair()
    trial.expect_no_takeover(owner, standby)
    for machine in machines:
        trial.expect_listed(machine, owner, standby)
        status = machine.status()
        expect(not status["read_only"] and not status["is_from_last_commit"], f"{machine.name} did not ask the owner")
        roles = [(each["machine"], each["role"]) for each in status["machines"] if each["version"]["release"]]
        expect(roles[:2] == [(owner.name, "owner"), (standby.name, "standby")], f"{machine.name} lists {roles}")
        said = machine.mendfs("status")
        expect(said.startswith("healthy"), f"status on {machine.name} says: {said}")
        expect(owner.name in said and standby.name in said, f"status on {machine.name} leaves a machine out: {said}")
    for machine in (owner, standby):
        expected = {
            f'mendfs_owner{{machine="{owner.name}"}}': 1,
            f'mendfs_standby{{machine="{standby.name}"}}': 1,
            "mendfs_standbys": 1,
            "mendfs_is_owner": machine is owner,
            "mendfs_coordinator_up": 1,
        }
        metrics = machine.metrics()
        found = {name: metrics.get(name) for name in expected}
        expect(found == expected, f"the metrics of {machine.name} are {found}")
    for machine in (standby, third):
        machine.mendfs("scrub")
    expect_mount_refused(third, owner.name)
    third.describe(without(third.keys, "coordinator", "machine", "on_role"))
    expect_refusal(third.attempt("mount", third.root, "--standby"), "coordinator")
    standby.send(signal.SIGTERM)
    expect(standby.exit_code() == 0, "SIGTERM did not end the standby with 0")
    trial.expect_listed(owner, owner)
    trial.expect_files(owner)


def handover(trial: Trial) -> None:
    """A handover needs a standby, goes to the one named, saves unsynced pages, and runs `on_role` in order."""
    first, second, third = trial.build()
    trial.own(first)
    expect_refusal(first.attempt("handover"), "standby")
    trial.stand_by(second)
    expect_refusal(second.attempt("handover", "--to", third.name), third.name)
    trial.expect_listed(first, first, second)
    trial.expect_files(first)

    trial.stand_by(third)
    trial.files["unsynced"] = "only in the kernel's cache"
    OpenFile(first.root / "unsynced", trial.files["unsynced"])
    second.mendfs("handover", "--to", third.name)
    trial.expect_files(third)
    expect(first.exit_code() == 0, "the former owner, which is no standby, did not exit with 0")
    expect(not first.has_mount() and not second.has_mount(), "another machine has a mount too")

    first.mendfs("handover")
    trial.expect_files(second)
    expect(all(name in first.mendfs("ls") for name in trial.files), "a command did not reach the new owner")
    expect(not third.has_mount(), "the former owner still has its mount")
    trial.expect_listed(first, second, third)
    expect_roles(first, "owner", "standby")
    expect_roles(second, "standby", "owner")
    expect_roles(third, "standby", "owner", "standby")
    for former, successor in ((first, third), (third, second)):
        let_go_at = former.wait_for_role("standby", former.wait_for_role("owner", 0) + 0.02)
        expect(let_go_at <= successor.wait_for_role("owner", 0), f"{successor.name} began before {former.name} let go")


def expect_roles(machine: Machine, *names: str) -> None:
    wait_for(f"`on_role` on {machine.name}", lambda: len(machine.roles()) >= len(names))
    roles = machine.roles()
    # A former owner may be told twice: as it lets go, and as it starts to wait.
    told = tuple(role.name for role in roles)
    expect(
        told in (names, (*names, "standby")) and told[-1] == names[-1], f"`on_role` on {machine.name} ran as {roles}"
    )
    for role in roles:
        expect((role.pool, role.mount) == (str(machine.file), str(machine.root)), f"`on_role` was given {role}")
        expect(role.was_mounted or role.name != "owner", f"`on_role` ran before {machine.name} had mounted")


def background(trial: Trial) -> None:
    """Without --foreground, a standby returns once it has mounted. Until then its index follows the owner's writes."""
    owner, standby, _ = trial.build()
    owner.mendfs("mount", owner.root, "--standby")
    trial.write(owner)
    standby.words = [binary(), "mount", standby.file, standby.root, "--standby"]
    standby.start()
    trial.expect_listed(owner, owner, standby)

    def is_in_index(name: str) -> bool:
        files = filter(lambda path: path.is_file(), (standby.index / "db").rglob("*"))
        return any(name.encode() in file.read_bytes() for file in files)

    for name in ("made-while-it-waits", "made-later-still"):
        run(["touch", owner.root / name])
        owner.mendfs("sync")
        wait_for(f"{name} to be in the standby's index", lambda: is_in_index(name), every=0.5)  # noqa: B023
        trial.files[name] = ""
    standby.expect_running()
    run([binary(), "unmount", owner.root])
    expect(standby.exit_code() == 0, "`mount --standby` failed")
    trial.expect_files(standby)


def edited(trial: Trial) -> None:
    """A standby takes up its pool file when that is edited, and outlives an edit that makes no sense."""
    owner, standby, _ = trial.pair()
    text = standby.file.read_text()
    standby.file.write_text("not a pool file")
    time.sleep(2)
    trial.expect_listed(owner, owner, standby)
    standby.file.write_text(text.replace(f'"{standby.name}"', '"renamed"'))
    wait_for("the new name to be listed", lambda: owner.status()["standbys"] == ["renamed"], every=0.5)
    owner.mendfs("handover", "--to", "renamed")
    trial.expect_files(standby)


def tls(trial: Trial) -> None:
    """A takeover with TLS and client certificates. A wrong authority, a stranger's certificate and none all fail."""
    ours, strangers = (Authority(trial.network.folder / name) for name in ("ours", "strangers"))

    def identity(authority: Authority) -> dict[str, str]:
        certificate, key = authority.issue("machine", "127.0.0.1")
        return {"coordinator_cert_file": str(certificate), "coordinator_key_file": str(key)}

    owner, standby, third = trial.build({"coordinator_ca_file": str(ours.certificate)} | identity(ours), ours)
    # Nobody has the pool yet, so only TLS stands in the way.
    for keys in (
        third.keys | {"coordinator_ca_file": str(strangers.certificate)},
        third.keys | identity(strangers),
        without(third.keys, "coordinator_cert_file", "coordinator_key_file"),
    ):
        third.describe(keys)
        expect_mount_refused(third, "certificate")
    trial.own(owner, "--standby")
    trial.stand_by(standby)
    since = now()
    owner.kill()
    trial.expect_takeover(standby, since)


def encrypted(trial: Trial) -> None:
    """A takeover of an encrypted pool, after which no index or node shows a file's name or bytes."""
    key = trial.network.folder / "key"
    run([binary(), "secret", key])
    owner, standby, _ = trial.pair({"key_file": str(key)})
    owner.mendfs("sync")
    since = now()
    owner.kill()
    trial.expect_takeover(standby, since)
    expect(standby.status()["is_encrypted"], "the pool is not encrypted")
    standby.kill()
    secrets = [text.encode() for name, text in trial.files.items() for text in (name, text[:32])]
    for folder in (
        owner.index,
        standby.index,
        *(trial.network.folder / host.name for host in trial.cluster.node_hosts),
    ):
        files = [path for path in folder.rglob("*") if path.is_file()]
        expect(bool(files), f"{folder.name} is empty")
        for file in files:
            data = file.read_bytes()
            expect(not any(secret in data for secret in secrets), f"{file} shows what it should hide")


CHECKS = [live_owner, handover, background, edited, tls, encrypted]
