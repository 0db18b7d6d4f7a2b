"""Stands in for `systemctl` on the machines of `check-cluster`, where no systemd runs.

It runs an installed service's own ExecStartPre and ExecStart, with its Environment, EnvironmentFile and User, waits for
READY=1, and obeys Restart. It knows nothing of ordering or confinement, and refuses verbs that it does not know.
"""

import argparse
import contextlib
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

STATE = Path("/run/stand-in")
START_SECONDS = 90


class Service:
    def __init__(self, name: str) -> None:
        self.name = name
        prefix, at, instance = name.partition("@")
        folders = (Path("/usr/lib/systemd/system"), Path("/lib/systemd/system"))
        text = next(path for folder in folders if (path := folder / f"{prefix}{at}.service").exists()).read_text()
        for letter, value in {
            "i": instance,
            "I": instance.replace("-", "/"),
            "p": prefix,
            "H": socket.gethostname(),
        }.items():
            text = text.replace(f"%{letter}", value)
        self.lines: list[tuple[str, str]] = re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE)
        self.pid_file, self.ready_file = STATE / f"{name}.pid", STATE / f"{name}.ready"

    def values(self, key: str) -> list[str]:
        return [value for name, value in self.lines if name == key]

    def environment(self) -> dict[str, str]:
        settings = ["PATH=/usr/sbin:/usr/bin", *self.values("Environment")]
        for file in self.values("EnvironmentFile"):
            if not file.startswith("-") or Path(file[1:]).exists():
                settings += re.findall(r"^\w+=.*$", Path(file.removeprefix("-")).read_text(), re.MULTILINE)
        return dict(setting.split("=", 1) for setting in settings)

    def words(self, line: str) -> list[str]:
        """`$NAME` gives any number of words, and `${NAME}` is part of one."""
        environment, words = self.environment(), []
        for word in shlex.split(line.removeprefix("-")):
            if re.fullmatch(r"\$\w+", word):
                words += environment[word[1:]].split()
            else:
                words.append(re.sub(r"\$\{(\w+)\}", lambda match: environment[match[1]], word))
        return words

    def run_once(self) -> int:
        assert self.values("Type") == ["notify"]
        for line in self.values("ExecStartPre"):
            subprocess.run(self.words(line), env=self.environment(), check=not line.startswith("-"))
        (line,), user = self.values("ExecStart"), next(iter(self.values("User")), None)
        address = STATE / f"{self.name}.socket"
        address.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
            listener.bind(str(address))
            address.chmod(0o666)
            listener.settimeout(0.2)
            environment = self.environment() | {"NOTIFY_SOCKET": str(address)}
            process = subprocess.Popen(self.words(line), env=environment, user=user, cwd="/")
            self.pid_file.write_text(str(process.pid))
            while process.poll() is None:
                try:
                    if b"READY=1" in listener.recv(4096).split(b"\n"):
                        self.ready_file.touch()
                except TimeoutError:
                    continue
        self.pid_file.unlink()
        self.ready_file.unlink(missing_ok=True)
        return process.returncode

    def supervise(self) -> None:
        while code := self.run_once():
            print(f"{self.name} ended with {code}", flush=True)
            if self.values("Restart") != ["on-failure"]:
                return
            time.sleep(float(self.values("RestartSec")[0].removesuffix("s")))

    def start(self, waits: bool) -> None:
        if self.pid_file.exists():
            sys.exit(f"{self.name} runs already, and the stand-in cannot restart it")
        log = Path(os.environ["STAND_IN_LOGS"], f"{socket.gethostname()}-{self.name}.log")
        with log.open("ab") as stream:
            command = [sys.executable, __file__, "supervise", self.name]
            supervisor = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=stream, stderr=stream)
        deadline = time.monotonic() + START_SECONDS
        while waits and not self.ready_file.exists():
            if supervisor.poll() is not None or " ended with " in log.read_text() or time.monotonic() > deadline:
                sys.exit(f"{self.name} did not start:\n{log.read_text()}")
            time.sleep(0.05)


def family_of(pid: int) -> list[int]:
    """A process and its descendants, each after its parent."""
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            children += listing.read_text().split()
    return [pid, *(member for child in children for member in family_of(int(child)))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("verb", choices=["enable", "restart", "kill", "supervise"])
    parser.add_argument("services", type=Service, nargs="+")
    parser.add_argument("--now", action="store_true")
    parser.add_argument("--no-block", action="store_true")
    parser.add_argument("--signal", default="TERM")
    arguments = parser.parse_intermixed_args()
    STATE.mkdir(exist_ok=True)
    for service in arguments.services:
        if arguments.verb == "enable":
            # The real one needs no running systemd for this.
            subprocess.run(["/usr/bin/systemctl", "--root=/", "enable", service.name], check=True)
        if arguments.verb == "restart" or arguments.now:
            service.start(waits=not arguments.no_block)
        elif arguments.verb == "kill":
            # The real one signals the whole control group.
            for pid in reversed(family_of(int(service.pid_file.read_text()))):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.Signals[f"SIG{arguments.signal}"])
        elif arguments.verb == "supervise":
            service.supervise()


if __name__ == "__main__":
    main()
