"""Plots of curves and points, as SVG that stands alone."""

import math
from dataclasses import dataclass
from xml.sax.saxutils import escape

Point = tuple[float, float]

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
LINE_COLOURS = ["#0072b2", "#009e73", "#cc79a7", "#999999"]
MARK_COLOUR = "#d55e00"
WIDTH, HEIGHT = 720, 420
LEFT, RIGHT, TOP, BOTTOM = 70, 500, 20, 365


@dataclass
class Plot:
    axes: tuple[str, str]
    curves: dict[str, list[Point]]
    measured: list[Point]


def ticks(values: list[float]) -> list[float]:
    """Round numbers that enclose the values."""
    rough = (max(values) - min(values) or 1) / 7
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    first = math.floor(min(values) / step + 1e-9)
    return [number * step for number in range(first, max(first + 1, math.ceil(max(values) / step - 1e-9)) + 1)]


def label(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{more}>{escape(words)}</text>'


def line(points: list[Point], colour: str, width: int) -> str:
    joined = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return f'<polyline points="{joined}" fill="none" stroke="{colour}" stroke-width="{width}"/>'


def mark(x: float, y: float) -> str:
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="6" fill="none" stroke="{MARK_COLOUR}" stroke-width="3"/>'


def svg(plot: Plot) -> str:
    everything = [point for points in [*plot.curves.values(), plot.measured] for point in points]
    across, up = (ticks([point[axis] for point in everything]) for axis in (0, 1))

    def place(x: float, y: float) -> Point:
        return (
            LEFT + (RIGHT - LEFT) * (x - across[0]) / (across[-1] - across[0]),
            BOTTOM - (BOTTOM - TOP) * (y - up[0]) / (up[-1] - up[0]),
        )

    parts = [f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>']
    for x in across:
        at, _ = place(x, 0)
        parts += [line([(at, TOP), (at, BOTTOM)], "#e4e4e4", 1), label(at, BOTTOM + 20, f"{x:g}")]
    for y in up:
        _, at = place(0, y)
        parts += [line([(LEFT, at), (RIGHT, at)], "#e4e4e4", 1), label(LEFT - 8, at + 5, f"{y:g}", "end")]
    parts.append(label((LEFT + RIGHT) / 2, HEIGHT - 10, plot.axes[0]))
    parts.append(label(-(TOP + BOTTOM) / 2, 18, plot.axes[1], more=' transform="rotate(-90)"'))
    legend = TOP + 10
    for (name, points), colour in zip(plot.curves.items(), LINE_COLOURS, strict=False):
        parts.append(line([place(*point) for point in points], colour, 2))
        parts.append(line([(RIGHT + 20, legend), (RIGHT + 40, legend)], colour, 2))
        parts.append(label(RIGHT + 48, legend + 5, name, "start"))
        legend += 24
    if plot.measured:
        parts += [mark(*place(*point)) for point in plot.measured]
        parts += [mark(RIGHT + 30, legend), label(RIGHT + 48, legend + 5, "measured on a pool", "start")]
    size = f'width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="14">'
    return "\n".join([opening, *parts, "</svg>\n"])
