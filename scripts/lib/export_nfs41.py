"""Just enough of an NFSv4.1 client (RFC 8881) for what libnfs 4 cannot do: reclaiming state, and setting an ACL."""

import io
import os
import socket
import struct
from enum import IntEnum

from lib.export_cluster import FLOATING, PATIENCE_SECONDS, USERS
from lib.scratch import Failure

DENIED, GRACE = 10010, 10013
READ_DATA, WRITE_DATA, APPEND_DATA = 1, 2, 4


class Op(IntEnum):
    GETATTR = 9
    GETFH = 10
    LOCK = 12
    LOOKUP = 15
    OPEN = 18
    PUTFH = 22
    PUTROOTFH = 24
    READ = 25
    SETATTR = 34
    WRITE = 38
    EXCHANGE_ID = 42
    CREATE_SESSION = 43
    SEQUENCE = 53
    RECLAIM_COMPLETE = 58


class Attribute(IntEnum):
    SUPPORTED = 0
    FSID = 8
    ACL = 12


class Refusal(Failure):
    def __init__(self, operation: Op, status: int) -> None:
        super().__init__(f"NFSv4.1 {operation.name} gave the status {status}")
        self.status = status


def words(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def opaque(data: bytes) -> bytes:
    return words(len(data)) + data + bytes(-len(data) % 4)


class Reply(io.BytesIO):
    def word(self) -> int:
        return int.from_bytes(self.read(4))

    def opaque(self) -> bytes:
        length = self.word()
        return self.read(length + -length % 4)[:length]


class Nfs41:
    """One client, with one file. It renews its lease only by being used."""

    def __init__(self, user: str) -> None:
        self.uid, self.identity = USERS[user], os.urandom(8)
        self.name = self.folder = self.handle = self.opened = b""
        self.connect()

    def connect(self) -> None:
        """Starts a session as the client that it has always been. Its state may be reclaimed until `finish`."""
        self.link = socket.create_connection((FLOATING, 2049), PATIENCE_SECONDS).makefile("rwb")
        reply = self.compound((Op.EXCHANGE_ID, self.identity + opaque(self.identity.hex().encode()) + words(0, 0, 0)))
        self.client_id, sequence = reply.read(8), reply.word()
        reply.read(16)
        self.server = (reply.opaque(), reply.opaque())
        channel = words(0, 1 << 20, 1 << 20, 4096, 16, 1, 0)
        arguments = self.client_id + words(sequence, 0) + channel + channel + words(0, 1, 0)
        self.session, self.sequence = self.compound((Op.CREATE_SESSION, arguments)).read(16), 0

    def compound(self, *operations: tuple[Op, bytes]) -> Reply:
        """Returns the last result. Those before it must be empty, except that of SEQUENCE."""
        credentials = words(0) + opaque(b"client") + words(self.uid, self.uid, 0)
        call = os.urandom(4) + words(0, 2, 100003, 4, 1, 1) + opaque(credentials) + words(0, 0, 0, 1, len(operations))
        call += b"".join(words(operation) + arguments for operation, arguments in operations)
        self.link.write(words(1 << 31 | len(call)) + call)
        self.link.flush()
        reply = Reply(self.link.read(int.from_bytes(self.link.read(4)) & ~(1 << 31)))
        if reply.read(24) != call[:4] + words(1, 0, 0, 0, 0):
            raise Failure("NFSv4.1: the server did not accept a call")
        reply.read(12)
        for operation, _ in operations:
            answered, status = reply.word(), reply.word()
            if answered != operation or status:
                raise Refusal(operation, status)
            reply.read(36 if operation == Op.SEQUENCE else 0)
        return reply

    def call(self, *operations: tuple[Op, bytes]) -> Reply:
        self.sequence += 1
        return self.compound((Op.SEQUENCE, self.session + words(self.sequence, 0, 0, 0)), *operations)

    def on_file(self, operation: Op, arguments: bytes) -> Reply:
        return self.call((Op.PUTFH, opaque(self.handle)), (operation, arguments))

    def renew(self) -> None:
        self.call()

    def finish(self) -> None:
        self.call((Op.RECLAIM_COMPLETE, words(0)))

    def choose(self, path: str) -> None:
        *folders, self.name = f"pool/{path}".encode().split(b"/")
        steps = ((Op.LOOKUP, opaque(folder)) for folder in folders)
        self.folder = self.call((Op.PUTROOTFH, b""), *steps, (Op.GETFH, b"")).opaque()
        self.handle = self.look_up()

    def look_up(self) -> bytes:
        """The file's handle, by way of the one that its directory had when it was chosen."""
        return self.call((Op.PUTFH, opaque(self.folder)), (Op.LOOKUP, opaque(self.name)), (Op.GETFH, b"")).opaque()

    def try_open(self, reclaim: bool = False) -> bool:
        """For reading and writing. False while the server admits only reclaims."""
        claim = words(1, 0) if reclaim else words(4)
        arguments = words(0, 3, 0) + self.client_id + opaque(b"opener") + words(0) + claim
        try:
            self.opened = self.on_file(Op.OPEN, arguments).read(16)
        except Refusal as refusal:
            if refusal.status != GRACE:
                raise
            return False
        return True

    def try_lock(self, start: int, length: int, reclaim: bool = False) -> bool:
        owner = words(1, 0) + self.opened + words(0) + self.client_id + opaque(b"locker")
        try:
            self.on_file(Op.LOCK, words(2, reclaim) + struct.pack(">QQ", start, length) + owner)
        except Refusal as refusal:
            if refusal.status != DENIED:
                raise
            return False
        return True

    def read(self) -> bytes:
        reply = self.on_file(Op.READ, self.opened + words(0, 0, 4096))
        reply.word()
        return reply.opaque()

    def write(self, data: bytes) -> bytes:
        """Writes stably. Returns the verifier, whose change tells a client to send uncommitted data again."""
        return self.on_file(Op.WRITE, self.opened + words(0, 0, 2) + opaque(data)).read(16)[8:]

    def attribute(self, which: Attribute) -> Reply:
        reply = self.on_file(Op.GETATTR, words(1, 1 << which))
        reply.read(4 * reply.word())
        return Reply(reply.opaque())

    def has_acls(self) -> bool:
        supported = self.attribute(Attribute.SUPPORTED)
        return supported.word() > 0 and bool(supported.word() & 1 << Attribute.ACL)

    def set_acl(self, allowed: dict[str, int]) -> None:
        entries = b"".join(words(0, 0, rights) + opaque(who.encode()) for who, rights in allowed.items())
        self.on_file(Op.SETATTR, bytes(16) + words(1, 1 << Attribute.ACL) + opaque(words(len(allowed)) + entries))
