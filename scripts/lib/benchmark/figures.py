"""Measured figures: each is printed and saved as it arrives, and read back as a median."""

import json
import statistics
import sys
from collections import defaultdict
from pathlib import Path

from . import machine
from .systems import System


def shown(value: float | None) -> str:
    """About three significant digits; nothing for a figure that was not measured."""
    if value is None:
        return ""
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2 if value >= 0.1 else 3}f}"


class Figures:
    def __init__(self, file: Path | None) -> None:
        """Starts with the figures that are already in `file`."""
        self.file = file
        self.samples: defaultdict[tuple[str, str], list[float]] = defaultdict(list)
        for line in file.read_text().splitlines() if file and file.exists() else []:
            try:
                subject, name, value = json.loads(line)
                self.samples[subject, name].append(float(value))
            except (ValueError, TypeError) as error:
                raise machine.BenchError(f"{file} holds a line that is not a saved figure: {line[:60]!r}") from error

    def add(self, subject: str, name: str, value: float, remark: str = "") -> None:
        self.keep(subject, name, value)
        print(f"{subject:<18} {name:<28} {shown(value):>10}  {remark}".rstrip(), file=sys.stderr, flush=True)

    def add_with_memory(self, system: System, name: str, value: float, subject: str | None = None) -> None:
        """Also keeps the system's peak resident memory since its previous figure."""
        subject, pids = subject or system.name, system.pids()
        if not pids:
            self.add(subject, name, value)
            return
        peak_mib = machine.process_figure(pids, "status", "VmHWM") / 1024
        machine.reset_peak_memory(pids)
        self.keep(subject, f"{name} memory", peak_mib)
        self.add(subject, name, value, f"(peak {peak_mib:.0f} MiB)")

    def keep(self, subject: str, name: str, value: float) -> None:
        self.samples[subject, name].append(value)
        if self.file:
            with self.file.open("a") as saved:
                print(json.dumps([subject, name, value]), file=saved)

    def median(self, subject: str, name: str) -> float | None:
        samples = self.samples.get((subject, name))
        return statistics.median(samples) if samples else None

    def peak_memory(self, subject: str, name: str = "") -> float | None:
        """The highest of any run, over the figures whose names start with `name`."""
        keys = [
            key for key in self.samples if key[0] == subject and key[1].startswith(name) and key[1].endswith(" memory")
        ]
        return max((max(self.samples[key]) for key in keys), default=None)
