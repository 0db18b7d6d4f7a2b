"""The Markdown tables of docs/performance.md. A row or column with nothing measured is left out."""

from collections.abc import Sequence
from dataclasses import dataclass

from .figures import Figures, shown
from .limits import MEMORY_MIB
from .mendfs import Mendfs, MendfsEncrypted, MendfsServed, MendfsWriteback
from .scenarios import GROWTH_SIZES, SMALL_FILES, STORED_PER_BYTE
from .systems import Btrfs, Disk, Gluster, Idle, PassThrough, System

SYSTEMS: tuple[type[System], ...] = (
    *(Mendfs, Gluster, Btrfs, PassThrough, Idle, Disk),
    *(MendfsWriteback, MendfsEncrypted, MendfsServed),
)


@dataclass(frozen=True)
class Row:
    figure: str
    title: str
    less_is_better: bool = False


PEER_ROWS = (
    Row("write", "Write 1 GiB, then fsync, MiB/s"),
    Row("read", "Cold sequential read, MiB/s"),
    Row("degraded-read", "The same with two nodes lost, MiB/s"),
    Row("random-write", "4 KiB random writes a second"),
    Row("append-4k", "Appends of 4 KiB a second"),
    Row("append-64", "Appends of 64 bytes a second"),
    Row("random-read", "4 KiB cold random reads a second"),
    Row("parallel-read", "The same with 16 readers"),
    Row("fdatasync-1", "4 KiB writes with fdatasync a second"),
    Row("fdatasync-8", "The same with 8 writers"),
    Row("unpack", "Unpack /usr/include durably, files a second"),
    Row("tree-read", "Read it cold with tar, files a second"),
    Row("degraded-tree-read", "The same with two nodes lost"),
    Row("remove", "Remove it durably, files a second"),
    Row("pgbench", "pgbench transactions a second"),
    Row("create", "Files of 4 KiB created durably a second"),
    Row("rebuild", "Rebuild one node, s", less_is_better=True),
    Row("rebuild-reads", "Bytes read from disk for each byte rebuilt", less_is_better=True),
    Row("space-large", "Bytes on disk a byte, large file", less_is_better=True),
    Row("space-small", "Bytes on disk a byte, 4 KiB files", less_is_better=True),
    Row("space-empty", "On disk when empty, MiB", less_is_better=True),
    Row("fsync-median", "4 KiB write and fsync, median, ms", less_is_better=True),
    Row("fsync-tail", "4 KiB write and fsync, 99th percentile, ms", less_is_better=True),
)


def ratio(top: float | None, bottom: float | None) -> float | None:
    return top / bottom if top is not None and bottom else None


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    rows = [row for row in rows if any(row[1:])]
    used = [column for column in range(len(headings)) if any(row[column] for row in rows)]
    rule = ["---" if column == 0 else "--:" for column in range(len(headings))]
    lines = [f"| {' | '.join(row[column] for column in used)} |" for row in (headings, rule, *rows)]
    return "\n".join(lines) if rows else ""


def peers(figures: Figures) -> str:
    rows = []
    for row in PEER_ROWS:
        values = [figures.median(system.name, row.figure) for system in SYSTEMS]
        ours = values[0]
        leads = [ratio(theirs, ours) if row.less_is_better else ratio(ours, theirs) for theirs in values[1:3]]
        memory = figures.peak_memory(Mendfs.name, f"{row.figure} ")
        rows.append([row.title, *map(shown, [*values, *leads, memory])])
    peaks = [figures.peak_memory(system.name) for system in SYSTEMS]
    rows.append(["Peak resident memory, MiB", *map(shown, peaks), shown(ratio(peaks[1], peaks[0])), "", ""])
    titles = [system.title for system in SYSTEMS]
    lead_titles = [f"Times better than {title}" for title in titles[1:3]]
    return table(["Work", *titles, *lead_titles, "Peak memory of mendfs, MiB"], rows)


def peer_notes(figures: Figures) -> str:
    notes = []
    limit = max(figures.median(Disk.name, name) or 0 for name in ("write", "direct-write"))
    if share := ratio(figures.median(Mendfs.name, "write"), limit):
        percent = share * STORED_PER_BYTE * 100
        notes.append(f"The disk's limit, the better of cached and direct writes, is {shown(limit)} MiB/s.")
        notes.append(f"In bytes stored, mendfs writes at {percent:.0f}% of that.")
    for system in SYSTEMS:
        if (count := figures.median(system.name, "create-count")) and count < SMALL_FILES:
            notes.append(
                f"The figures of {system.title} for 4 KiB files are from {count:,.0f} files, not {SMALL_FILES:,}."
            )
    return "\n".join(notes)


def repair_latency(figures: Figures) -> str:
    rows = []
    for kind, title in (("median", "Median"), ("tail", "99th percentile")):
        idle, away, busy = (figures.median(Mendfs.name, f"{state}-read-{kind}") for state in ("idle", "away", "repair"))
        rows.append([title, *map(shown, [idle, away, busy, ratio(busy, idle), ratio(busy, away)])])
    states = ["Idle", "With a node away", "During its repair", "Times idle", "Times away"]
    return table(["4 KiB cold random read, ms", *states], rows)


def growth(figures: Figures, row: str) -> str:
    noun, unit = {
        "grow-bytes": ("GiB in one file", "MiB/s"),
        "grow-directory": ("files in one directory", "files/s"),
        "grow-tree": ("files in a tree", "files/s"),
    }[row]
    subjects = [f"{row} {size}" for size in GROWTH_SIZES[row]]
    rows = []
    for name, title in (("write", "Write"), ("list", "List"), ("repair", "Repair"), ("index", "Rebuild the index")):
        small, large = (figures.median(subject, name) for subject in subjects)
        kept = ratio(large, small)
        rows.append([f"{title}, {unit}", shown(small), shown(large), shown(kept)])
    for title, values in (
        ("Clean mount, s", [figures.median(subject, "mount") for subject in subjects]),
        ("Peak resident memory, MiB", [figures.peak_memory(subject) for subject in subjects]),
    ):
        rows.append([title, *map(shown, values), ""])
    return table([noun[0].upper() + noun[1:], *(f"{size:,}" for size in GROWTH_SIZES[row]), "Ratio"], rows)


def overwrites(figures: Figures) -> str:
    names = ("space-before", "space-at-once", "space-after", "settling", "read-before", "read-after")
    before, at_once, after, seconds, read_before, read_after = (figures.median("overwrite", name) for name in names)
    memory = figures.peak_memory("overwrite")
    return table(
        ["Random overwrites of ten times a file's size", "Before", "At once", f"{shown(seconds)} s later"],
        [
            ["Space over its ideal", shown(before), shown(at_once), shown(after)],
            ["Cold sequential read, MiB/s", shown(read_before), "", shown(read_after)],
            ["Peak resident memory, MiB", "", "", shown(memory)],
        ],
    )


def side_by_side(figures: Figures, corner: str, subjects: dict[str, str], titles: dict[str, str]) -> str:
    """A column for each subject, and a row for each figure."""
    rows = [[title, *(shown(figures.median(subject, name)) for subject in subjects)] for name, title in titles.items()]
    return table([corner, *subjects.values()], rows)


def memory(figures: Figures) -> str:
    subjects = {f"memory {mib}": f"{mib:,}" for mib in MEMORY_MIB}
    titles = {"write": "Write, MiB/s", "read": "Cold read, MiB/s", "rebuild": "Rebuild one node, s"}
    titles |= {"mix": "All kinds of work at once, s", "mix memory": "Peak resident memory in that, MiB"}
    return side_by_side(figures, "`memory`, MiB", subjects, titles)


def tiers(figures: Figures) -> str:
    subjects = {"tiers alone": "Quick nodes alone", "tiers marked": "With `slow`", "tiers unmarked": "Without it"}
    titles = {"fsync-median": "4 KiB write and fsync, median, ms", "fsync-rate": "The same, a second"}
    titles["idle-requests"] = "Requests to the slow disks of an idle pool"
    return side_by_side(figures, "Quick nodes and slow disks", subjects, titles)


def churn(figures: Figures) -> str:
    rows = [
        [title, *(shown(figures.median("churn", f"{name}-{kind}")) for kind in ("median", "most"))]
        for name, title in (("chunks", "Chunks"), ("all", "With the journal"))
    ]
    written = shown(figures.median("churn", "written"))
    return table([f"MiB on the nodes while {written} MiB rewrite one file", "Median", "Most"], rows)


def everything(figures: Figures) -> list[str]:
    growths = [growth(figures, row) for row in GROWTH_SIZES]
    blocks = [
        peers(figures),
        peer_notes(figures),
        repair_latency(figures),
        *growths,
        overwrites(figures),
        churn(figures),
        memory(figures),
        tiers(figures),
    ]
    return [block for block in blocks if block]
