"""Measures mendfs beside GlusterFS, btrfs, a pass-through and an idle FUSE mount, and the bare disk. Needs root.

Each figure goes to standard error as it is measured; the Markdown tables of docs/performance.md go to standard
output at the end. Systems take turns within each run, each on a new filesystem, and the tables give medians.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from lib.scratch import Failure

from . import limits, machine, scenarios, tables, tiers
from .figures import Figures
from .mendfs import Mendfs
from .scenarios import GROWTH_SIZES, LARGE_FILE_ROWS, SMALL_WRITE_ROWS, Bench
from .systems import System

ROW_GROUPS = {
    "peers": (*LARGE_FILE_ROWS, *SMALL_WRITE_ROWS, "tree", "pgbench"),
    "growth": tuple(GROWTH_SIZES),
    "none": (),
}
ROWS = (*ROW_GROUPS["peers"], "overwrite", "churn", "memory", "tiers", *GROWTH_SIZES, "coding")
ROW_PACKAGES = {"pgbench": "postgresql", "tiers": "bindfs"}
SYSTEMS: dict[str, type[System]] = {system.name: system for system in tables.SYSTEMS}
EXAMPLES = f"""rows: {", ".join(ROWS)}
  `peers` stands for the rows up to pgbench, `growth` for the three grow rows, and `none` only prints the tables.
  Space is measured with write and create, and peak memory with every row.

examples:
  scripts/bench --rows write,read --systems mendfs --runs 1     a quick look while tuning
  scripts/bench --rows write,append-4k,append-64,tree --systems mendfs,writeback,btrfs
                                                                what the kernel's write-back cache gains
  scripts/bench --rows peers --save figures.jsonl               the comparison, kept for later
  scripts/bench --rows growth --runs 1 --save figures.jsonl     adds to it, and prints all its tables
"""


def names_from(known: Sequence[str], groups: Mapping[str, Sequence[str]]) -> Callable[[str], list[str]]:
    def parse(words: str) -> list[str]:
        names = [name for word in words.split(",") for name in groups.get(word, [word])]
        if unknown := [name for name in names if name not in known]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join([*known, *groups])}")
        return list(dict.fromkeys(names))

    return parse


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "scripts/bench", description=__doc__, epilog=EXAMPLES, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--rows", type=names_from(ROWS, ROW_GROUPS), default=ROWS, help="separated by commas (default: all)")
    add("--systems", type=names_from(list(SYSTEMS), {}), default=list(SYSTEMS), help=f"default: {','.join(SYSTEMS)}")
    add("--runs", type=int, default=3, help="runs behind each median (default: 3)")
    add("--seconds", type=float, default=5, help="limit on a random row; create gets twice this (default: 5)")
    add("--scale", type=float, default=1, help="factor on every size and count, for a trial (default: 1)")
    add("--dir", type=Path, default=Path("/var/tmp"), help="a folder on the disk to measure (default: /var/tmp)")
    add("--binary", type=Path, help="the mendfs to measure (default: build this checkout's)")
    add("--save", type=Path, metavar="FILE", help="append figures here; the tables also count those already in it")
    arguments = parser.parse_args()
    for name in ("runs", "seconds", "scale"):
        if not 0 < getattr(arguments, name) < float("inf"):
            parser.error(f"--{name} must be a positive number")
    if set(arguments.rows) - {"coding"} and os.geteuid() != 0:
        parser.error("dropping caches and starting GlusterFS need root")
    return arguments


def build() -> Path:
    manifest = f"--manifest-path={machine.CHECKOUT / 'Cargo.toml'}"
    print("building mendfs", file=sys.stderr)
    machine.run("cargo", "build", "--release", "--locked", manifest)
    metadata = json.loads(machine.run("cargo", "metadata", "--no-deps", "--format-version=1", manifest))
    return Path(metadata["target_directory"]) / "release/mendfs"


def on_new_system(bench: Bench, name: str, scenario: Callable[[Bench, System], None]) -> None:
    folder = bench.folder / name
    kind = SYSTEMS[name]
    system = kind(folder, bench.binary) if issubclass(kind, Mendfs) else kind(folder)
    with system.running():
        scenario(bench, system)


def steps_of_a_run(bench: Bench, systems: Sequence[str]) -> Iterator[Callable[[], None]]:
    for rows, scenario in (
        (LARGE_FILE_ROWS, scenarios.large_file),
        (SMALL_WRITE_ROWS, scenarios.small_writes),
        (("tree",), scenarios.tree),
        (("pgbench",), scenarios.transactions),
    ):
        for name in systems:
            if own_rows := bench.rows.intersection(rows, SYSTEMS[name].rows or rows):
                yield partial(on_new_system, replace(bench, rows=own_rows), name, scenario)
    if Mendfs.name not in systems:
        return
    for row, alone in (("overwrite", scenarios.overwrites), ("churn", limits.churn), ("tiers", tiers.tiers)):
        if row in bench.rows:
            yield partial(alone, bench)
    if "memory" in bench.rows:
        yield from (partial(limits.memory, bench, mib) for mib in limits.MEMORY_MIB)
    for row, sizes in GROWTH_SIZES.items():
        if row in bench.rows:
            yield from (partial(scenarios.growth, bench, row, size) for size in sizes)


def measure_mounts(arguments: argparse.Namespace, figures: Figures) -> bool:
    """Whether every step ran. One that fails is reported, and the rest go on."""
    packages = [package for name in arguments.systems for package in SYSTEMS[name].packages]
    machine.install(["fio", "fuse3", *packages, *(ROW_PACKAGES[row] for row in arguments.rows if row in ROW_PACKAGES)])
    needs_binary = any(issubclass(SYSTEMS[name], Mendfs) for name in arguments.systems)
    binary = (arguments.binary or build()).resolve() if needs_binary else Path()
    folder = Path(tempfile.mkdtemp(prefix="mendfs-bench-", dir=arguments.dir)).resolve()
    # PostgreSQL does not run as root.
    folder.chmod(0o711)
    bench = Bench(frozenset(arguments.rows), arguments.seconds, arguments.scale, folder, binary, figures)
    all_ran = True
    try:
        for run in range(1, arguments.runs + 1):
            print(f"run {run} of {arguments.runs}", file=sys.stderr)
            for step in steps_of_a_run(bench, arguments.systems):
                try:
                    step()
                except (machine.BenchError, Failure, OSError, subprocess.SubprocessError) as error:
                    print(f"bench: {error}", file=sys.stderr)
                    all_ran = False
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    return all_ran


def main() -> bool:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    figures = Figures(arguments.save)
    blocks = [f"Measured on {machine.describe(arguments.dir)}."]
    if arguments.scale != 1:
        blocks.append(f"A trial: every size and count is {arguments.scale:g} times what the tables say.")
    try:
        all_ran = measure_mounts(arguments, figures) if set(arguments.rows) - {"coding"} else True
    finally:
        print("\n\n".join([*blocks, *tables.everything(figures)]), flush=True)
    if "coding" in arguments.rows:
        machine.install(["gcc", "libisal-dev"])
        print(f"\n{machine.run(machine.CHECKOUT / 'scripts/bench-coding')}", end="")
    return all_ran


if __name__ == "__main__":
    try:
        sys.exit(0 if main() else 1)
    except (machine.BenchError, OSError) as failure:
        sys.exit(f"bench: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)
