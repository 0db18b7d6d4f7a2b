"""libnfs, smbprotocol and Samba's own programs, as clients of the floating address.

What a server refuses is raised as an OSError, whichever the protocol.
"""

import contextlib
import ctypes
import errno
import os
import uuid
from collections.abc import Iterator
from ctypes import byref, c_char_p, c_int, c_uint32, c_uint64, c_void_p

from smbprotocol import connection, exceptions, session, tree  # type: ignore[import-untyped]
from smbprotocol import open as smb

from lib.export_cluster import FLOATING, PASSWORD, PATIENCE_SECONDS, USERS, run
from lib.scratch import Failure

MOST_BYTES = 1 << 20
# libnfs 4.0 cannot encode an NFSv4 call of more than 4 KiB.
NFS_WRITE_BYTES = 3000
LIBNFS = "libnfs.so.13"


class Flock(ctypes.Structure):
    _fields_ = (("type", c_int), ("whence", c_int), ("pid", c_uint32), ("start", c_uint64), ("length", c_uint64))


class Entry(ctypes.Structure):
    _fields_ = (("next", c_void_p), ("name", c_char_p))


class Nfs:
    """A mount by libnfs, of version 3 or 4.0. It caches nothing, and reconnects as the kernel's client does."""

    def __init__(self, version: int, user: str) -> None:
        self.name, self.libnfs = f"NFSv{version}", ctypes.CDLL(LIBNFS)
        self.libnfs.nfs_init_context.restype = c_void_p
        self.libnfs.nfs_get_error.restype = c_char_p
        self.libnfs.nfs_readdir.restype = ctypes.POINTER(Entry)
        self.context = c_void_p(self.libnfs.nfs_init_context())
        settings = {"version": version, "uid": USERS[user], "gid": USERS[user], "dircache": 0, "autoreconnect": -1}
        for key, value in (settings | {"timeout": 1000 * PATIENCE_SECONDS}).items():
            getattr(self.libnfs, f"nfs_set_{key}")(self.context, value)
        self.libnfs.nfs4_set_client_name(self.context, uuid.uuid4().hex.encode())
        self.call("mount", FLOATING.encode(), b"/pool")

    def call(self, function: str, *arguments: object) -> int:
        result: int = getattr(self.libnfs, f"nfs_{function}")(self.context, *arguments)
        if result < 0:
            raise OSError(-result, f"{self.name} {function}: {self.libnfs.nfs_get_error(self.context)!r}")
        return result

    def open(self, name: str, flags: int = os.O_RDWR) -> "NfsFile":
        handle = c_void_p()
        self.call("open2", f"/{name}".encode(), flags, 0o644, byref(handle))
        return NfsFile(self, handle)

    def stat(self, name: str) -> tuple[int, int]:
        """The file's number and size."""
        fields = (c_uint64 * 17)()
        self.call("stat64", f"/{name}".encode(), fields)
        return fields[1], fields[7]

    def names(self, folder: str = "") -> list[str]:
        directory, names = c_void_p(), []
        self.call("opendir", f"/{folder}".encode(), byref(directory))
        while entry := self.libnfs.nfs_readdir(self.context, directory):
            names.append(entry.contents.name.decode())
        self.libnfs.nfs_closedir(self.context, directory)
        return names

    def rename(self, old: str, new: str) -> None:
        self.call("rename", f"/{old}".encode(), f"/{new}".encode())


class NfsFile:
    def __init__(self, client: Nfs, handle: c_void_p) -> None:
        self.client, self.handle = client, handle

    def read(self) -> bytes:
        buffer = ctypes.create_string_buffer(MOST_BYTES)
        length = self.client.call("pread", self.handle, c_uint64(0), c_uint64(MOST_BYTES), buffer)
        return buffer.raw[:length]

    def write(self, data: bytes) -> None:
        for offset in range(0, len(data), NFS_WRITE_BYTES):
            piece = data[offset : offset + NFS_WRITE_BYTES]
            if self.client.call("pwrite", self.handle, c_uint64(offset), c_uint64(len(piece)), piece) != len(piece):
                raise Failure(f"{self.client.name}: a short write")

    def commit(self) -> None:
        self.client.call("fsync", self.handle)

    def try_lock(self, start: int, length: int) -> bool:
        try:
            self.client.call("fcntl", self.handle, 0, byref(Flock(1, os.SEEK_SET, 0, start, length)))
        except OSError as error:
            if "NFS4ERR_DENIED" not in str(error):
                raise
            return False
        return True

    def unlock(self, start: int, length: int) -> None:
        self.client.call("fcntl", self.handle, 0, byref(Flock(2, os.SEEK_SET, 0, start, length)))

    def close(self) -> None:
        self.client.call("close", self.handle)


@contextlib.contextmanager
def smb_errors() -> Iterator[None]:
    try:
        yield
    except exceptions.AccessDenied as error:
        raise OSError(errno.EACCES, f"SMB: {error}") from error
    except exceptions.ObjectNameNotFound as error:
        raise OSError(errno.ENOENT, f"SMB: {error}") from error
    except exceptions.SMBException as error:
        raise OSError(errno.EIO, f"SMB: {error}") from error


class Smb:
    """A session of smbprotocol. It ends with its server."""

    name = "SMB"

    def __init__(self, user: str) -> None:
        with smb_errors():
            link = connection.Connection(uuid.uuid4(), FLOATING)
            link.connect(timeout=PATIENCE_SECONDS)
            login = session.Session(link, user, PASSWORD, require_encryption=False, auth_protocol="ntlm")
            login.connect()
            self.share = tree.TreeConnect(login, rf"\\{FLOATING}\pool")
            self.share.connect()

    def open(self, name: str, flags: int = os.O_RDWR) -> "SmbFile":
        """Asks for the right to cache, as Windows does, and fails if that is granted."""
        masks, sharing = smb.FilePipePrinterAccessMask, smb.ShareAccess
        file = smb.Open(self.share, name.replace("/", "\\"))
        with smb_errors():
            file.create(
                smb.ImpersonationLevel.Impersonation,
                masks.GENERIC_READ | (masks.GENERIC_WRITE if flags & os.O_RDWR else 0),
                0,
                sharing.FILE_SHARE_READ | sharing.FILE_SHARE_WRITE | sharing.FILE_SHARE_DELETE,
                smb.CreateDisposition.FILE_OPEN_IF if flags & os.O_CREAT else smb.CreateDisposition.FILE_OPEN,
                0,
                oplock_level=smb.RequestedOplockLevel.SMB2_OPLOCK_LEVEL_BATCH,
            )
        if file.oplock_level:
            raise Failure("Samba granted an oplock, which no NFS client could break")
        return SmbFile(file)

    def stat(self, name: str) -> tuple[int, int]:
        """The file's number and size."""
        folder, _, last = name.rpartition("/")
        return self.entries(folder)[last]

    def names(self) -> list[str]:
        return list(self.entries(""))

    def entries(self, folder: str) -> dict[str, tuple[int, int]]:
        with contextlib.closing(self.open(folder, os.O_RDONLY)) as directory, smb_errors():
            found = directory.file.query_directory("*", smb.FileInformationClass.FILE_ID_FULL_DIRECTORY_INFORMATION)
        rows = ([entry[key].get_value() for key in ("file_name", "file_id", "end_of_file")] for entry in found)
        return {name.decode("utf-16-le"): (number, size) for name, number, size in rows}

    def rename(self, old: str, new: str) -> None:
        samba_tool("smbclient", "alice", "--command", f"rename {old} {new}")


class SmbFile:
    def __init__(self, file: smb.Open) -> None:
        self.file = file

    def read(self) -> bytes:
        # No further than the end: Samba refuses a read that touches another client's lock, even beyond it.
        with smb_errors():
            return bytes(self.file.read(0, self.file.end_of_file))

    def write(self, data: bytes) -> None:
        with smb_errors():
            if self.file.write(data) != len(data):
                raise Failure("SMB: a short write")

    def commit(self) -> None:
        with smb_errors():
            self.file.flush()

    def try_lock(self, start: int, length: int) -> bool:
        flags = smb.LockFlags.SMB2_LOCKFLAG_EXCLUSIVE_LOCK | smb.LockFlags.SMB2_LOCKFLAG_FAIL_IMMEDIATELY
        with smb_errors():
            try:
                self.change_lock(start, length, flags)
            except exceptions.SMBResponseException as error:
                # STATUS_FILE_LOCK_CONFLICT and STATUS_LOCK_NOT_GRANTED.
                if error.status not in (0xC0000054, 0xC0000055):
                    raise
                return False
        return True

    def unlock(self, start: int, length: int) -> None:
        with smb_errors():
            self.change_lock(start, length, smb.LockFlags.SMB2_LOCKFLAG_UNLOCK)

    def change_lock(self, start: int, length: int, flags: int) -> None:
        element = smb.SMB2LockElement()
        element["offset"], element["length"], element["flags"] = start, length, flags
        self.file.lock([element])

    def close(self) -> None:
        with smb_errors():
            self.file.close()


Client = Nfs | Smb


def samba_tool(program: str, user: str, *arguments: str) -> str:
    options = ("--configfile=/dev/null", f"--user={user}%{PASSWORD}")
    return run(program, f"//{FLOATING}/pool", *options, *arguments)


def get(client: Client, name: str) -> bytes:
    with contextlib.closing(client.open(name, os.O_RDONLY)) as file:
        return file.read()


def put(client: Client, name: str, data: bytes, flags: int = os.O_CREAT) -> None:
    with contextlib.closing(client.open(name, os.O_RDWR | flags)) as file:
        file.write(data)
