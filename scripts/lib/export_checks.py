"""What clients of one server can count on: each other's closed files, locks and access control lists."""

import itertools
import os
from collections.abc import Callable
from pathlib import Path

from lib.export_clients import Client, Nfs, Smb, get, put, samba_tool
from lib.export_cluster import FLOATING, MOUNT, USERS, Machine, run
from lib.export_nfs41 import APPEND_DATA, READ_DATA, WRITE_DATA, Nfs41
from lib.scratch import Failure


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise Failure(f"{what}: found {found!r:.200}, and not {wanted!r:.200}")


def passed(what: str) -> None:
    print(f"  ok  {what}", flush=True)


def fresh_name() -> str:
    return os.urandom(4).hex()


def check_closed_files(*clients: Client) -> None:
    """The reader looks before each change too, so that a server that caches has something stale to answer with."""
    for writer, reader in itertools.permutations(clients, 2):
        pair, name, renamed = f"from {writer.name} to {reader.name}", fresh_name(), fresh_name()
        expect(f"a name that is yet to come {pair}", name in reader.names(), False)
        for data, flags in ((os.urandom(1000), os.O_CREAT), (os.urandom(10_000), 0)):
            put(writer, name, data, flags)
            expect(f"the size {pair}", reader.stat(name)[1], len(data))
            expect(f"the data {pair}", get(reader, name), data)
            expect(f"a new name {pair}", reader.names().count(name), 1)
            expect(f"the size once more {pair}", reader.stat(name)[1], len(data))
        writer.rename(name, renamed)
        put(writer, name, b"another file")
        expect(f"a renamed file {pair}", get(reader, renamed), data)
        expect(f"a name used again {pair}", get(reader, name), b"another file")
    passed(f"{', '.join(client.name for client in clients)}: each sees the others' closed files, sizes and names")


def check_listings(owner: Machine, *clients: Nfs) -> None:
    """A listing of many answers is whole, and shows a change after which the directory's time was set back."""
    folder, names = fresh_name(), {f"file-{number}" for number in range(150)}
    path = f"{MOUNT}/share/{folder}"
    owner.run("sh", "-ec", f"mkdir -m 777 {path}; cd {path}; touch {' '.join(names)}; touch -d 2001-01-01 .")
    for client in clients:
        listed = [name for name in client.names(folder) if name not in (".", "..")]
        expect(f"a long listing over {client.name}", sorted(listed), sorted(names))
        gone, new = names.pop(), fresh_name()
        names.add(new)
        # As `rsync -a` and `tar` do.
        owner.run("sh", "-ec", f"cd {path}; mv {gone} {new}; touch -d 2001-01-01 .")
        expect(f"the names that differ over {client.name}", (set(client.names(folder)) ^ names) - {".", ".."}, set())
    passed("long listings over NFS are whole, and follow a directory whose time is set back")


def check_programs(folder: Path) -> None:
    data, first, second = os.urandom(3 << 20), fresh_name(), fresh_name()
    (folder / "sent").write_bytes(data)
    url = f"nfs://{FLOATING}/pool/{{}}?uid={USERS['alice']}&gid={USERS['alice']}"
    run("nfs-cp", folder / "sent", url.format(first))
    samba_tool("smbclient", "alice", "--command", f"lcd {folder}; get {first} by-smb; put by-smb {second}")
    run("nfs-cp", url.format(second), folder / second)
    expect("a file that went in and out by nfs-cp and smbclient", (folder / second).read_bytes(), data)
    passed("nfs-cp and smbclient pass 3 MiB to each other, both ways")


def check_locks() -> None:
    # libnfs 4.0 miscounts its calls from its first lock on. So that one must be granted, and nothing is closed.
    kinds: list[Callable[[], Client]] = [lambda: Nfs(4, "alice"), lambda: Smb("alice")]
    for first, second in ((one(), other()) for one, other in itertools.product(kinds, kinds)):
        name, pair = fresh_name(), f"{first.name} against {second.name}"
        put(first, name, bytes(300))
        holder, rival = first.open(name), second.open(name)
        expect(f"a first lock, {pair}", holder.try_lock(0, 100), True)
        expect(f"a lock beside it, {pair}", rival.try_lock(200, 100), True)
        expect(f"an overlapping lock, {pair}", rival.try_lock(50, 100), False)
        holder.unlock(0, 100)
        expect(f"a lock after the unlock, {pair}", rival.try_lock(50, 100), True)
        passed(f"a byte-range lock of {pair} excludes its range alone, until it is unlocked")


def is_allowed(action: Callable[[], object]) -> bool:
    try:
        action()
    except PermissionError:
        return False
    return True


def rights(client: Client, name: str) -> str:
    reads, writes = is_allowed(lambda: get(client, name)), is_allowed(lambda: put(client, name, b"changed", flags=0))
    return "r" * reads + "w" * writes


def expect_rights(name: str, wanted: dict[str, str], nfs_versions: tuple[int, ...]) -> None:
    for user, allowed in wanted.items():
        clients: list[Client] = [Smb(user), *(Nfs(version, user) for version in nfs_versions)]
        for client in clients:
            expect(f"the rights of {user} over {client.name}", rights(client, name), allowed)


def check_smb_acl(nfs_versions: tuple[int, ...]) -> str:
    """Returns a file that everyone may read but carol, and that bob may write: no mode could say either."""
    name = fresh_name()
    put(Smb("alice"), name, b"guarded")
    expect_rights(name, {"bob": "r", "carol": "r"}, nfs_versions)
    masks = {"alice": "0x12019f", "bob": "0x12019f", "carol": "0x0"}
    entries = [f"ACL:S-1-22-1-{USERS[user]}:ALLOWED/0/{mask}" for user, mask in masks.items()]
    samba_tool("smbcacls", "alice", name, "--set", ",".join([*entries, "ACL:S-1-1-0:ALLOWED/0/R"]))
    expect_rights(name, {"bob": "rw", "carol": ""}, nfs_versions)
    passed(f"an ACL set by smbcacls grants and denies over SMB{''.join(f', NFSv{each}' for each in nfs_versions)}")
    return name


def check_nfs_acl(owner: Machine, nfs_versions: tuple[int, ...]) -> str:
    """Returns a file that only alice and bob may read and write."""
    name, both = fresh_name(), READ_DATA | WRITE_DATA | APPEND_DATA
    put(Nfs(3, "alice"), name, b"guarded")
    alice = Nfs41("alice")
    alice.finish()
    alice.choose(name)
    if not alice.has_acls():
        raise Failure("this Ganesha was built without ACLs: see docs/sharing.md, or pass --no-nfs-acls")
    alice.set_acl({"OWNER@": both, str(USERS["bob"]): both, "GROUP@": 0, "EVERYONE@": 0})
    stored = owner.run("getfacl", "--omit-header", f"{MOUNT}/share/{name}").split()
    expect("the stored ACL", stored, ["user::rw-", "user:bob:rw-", "group::---", "mask::rw-", "other::---"])
    expect_rights(name, {"bob": "rw", "carol": ""}, nfs_versions)
    passed(f"an ACL set over NFSv4.1 grants and denies over SMB{''.join(f', NFSv{each}' for each in nfs_versions)}")
    return name


def check_default_acl(owner: Machine, nfs_versions: tuple[int, ...]) -> None:
    folder = fresh_name()
    owner.run("install", "-d", "-m", "777", f"{MOUNT}/share/{folder}")
    owner.run("setfacl", "--default", "--modify", "user:bob:rw,other::-", f"{MOUNT}/share/{folder}")
    makers: list[Client] = [Smb("alice"), Nfs(3, "alice")]
    for maker in makers:
        put(maker, f"{folder}/{maker.name}", b"guarded")
        # The new file's mode, 644, gives the mask.
        expect_rights(f"{folder}/{maker.name}", {"bob": "r", "carol": ""}, nfs_versions)
    passed("files made over SMB and NFSv3 inherit a default ACL")
