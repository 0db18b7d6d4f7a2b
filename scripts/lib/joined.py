"""A scratch pool on loopback whose `root` is a client's mount."""

import re
import time
from pathlib import Path

from lib.hosts import ServedPool
from lib.scratch import Document, Failure, Pool, mendfs


class JoinedPool(ServedPool):
    """Each node has a server, and `owner` is the owner's mount."""

    def __init__(self, folder: Path, description: Document) -> None:
        super().__init__(folder, description)
        self.owner = Pool(folder, description)
        self.owner.root = folder / "owner"

    def describe(self, throttled: bool = True) -> None:
        if not self.servers:
            self.owner.root.mkdir()
            mendfs("secret", self.folder / "secret")
            for name in self.names:
                self.serve(name, has_own_host=False)
        super().describe(throttled)

    def mount(self, *options: str) -> None:
        self.owner.mount("--listen", "127.0.0.1:0", *options)
        for _ in range(3000):
            last_run = (self.folder / "log").read_text().rpartition(" mounted ")[2]
            if address := re.search(r"taking clients at (\S+)\n", last_run):
                return super().mount("--join", address[1], *options)
            time.sleep(0.01)
        raise Failure("the owner does not say where it listens")

    def unmount(self) -> None:
        super().unmount()
        self.owner.unmount()

    def abandon(self) -> None:
        super().abandon()
        self.owner.abandon()
