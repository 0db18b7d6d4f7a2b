"""What the checks of `conformance` share."""

import subprocess
from pathlib import Path

from lib.scratch import Failure, Pool

TIMEOUT_SECONDS = 600
OPTIONS = ["-o", "allow_other,suid,dev"]


def run(*command: str | Path, user: str | None = None) -> str:
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=TIMEOUT_SECONDS,
        check=False,
        user=user,
        cwd="/",
    )
    if done.returncode != 0:
        complaints = [line for line in (done.stdout + done.stderr).splitlines() if not line.endswith(" ok")]
        raise Failure(f"{command[0]} exited with {done.returncode}:\n" + "\n".join(complaints[-60:]))
    return done.stdout


def expect(holds: bool, complaint: str) -> None:
    if not holds:
        raise Failure(complaint)


def crash_and_mount(pool: Pool) -> None:
    """Leaves only what was durable."""
    pool.abandon()
    pool.mount(*OPTIONS)
