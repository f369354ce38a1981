"""The network drawn with its losses, and the voltage along it."""

from collections.abc import Iterable, Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator

from dcdispatch.arrays import Floats
from dcdispatch.report import canvas
from dcdispatch.report.canvas import BLUE, INK, RED, Chart
from dcdispatch.report.gather import Gathered
from dcdispatch.report.layout import Tree
from dcdispatch.timeline import show

MOST_ROWS = 42
MOST_BUSES_NAMED = 14
MOST_VECTOR_LINES = 400


def network_charts(data: Gathered) -> Iterator[Chart]:
    """The network is that of the latest run; lines that it no longer has are only in the table."""
    tree = Tree.of(data.case)
    if data.lines["loss_kwh"].notna().any():
        yield _drawing(data, tree)
    if data.summary.lowest and data.summary.lowest.bus in tree.wiring.number:
        yield _voltage_profile(data, tree)


def _drawing(data: Gathered, tree: Tree) -> Chart:
    wiring = tree.wiring
    loss = data.lines["loss_kwh"].reindex(wiring.names).fillna(0).to_numpy()
    by_loss = sorted(wiring.in_service, key=lambda line: -loss[line])
    kept = tree.pruned(
        [*(bus for line in by_loss for bus in wiring.ends[line]), *tree.ohms], MOST_ROWS
    )
    place = tree.places(kept)
    drawn = [line for line in reversed(by_loss) if set(wiring.ends[line]) <= kept]
    paths, styles = _paths(tree, place, drawn)
    rows = 1 + max(row for _, row in place.values())

    height = float(np.clip(1.7 + 0.085 * rows, 2.9, 5.2))
    with canvas.drawing(
        "The network and its losses", "Distance from the held bus (lines)", "", height
    ) as chart:
        axes, norm = chart.axes, PowerNorm(0.5, 0, loss.max() or 1)
        widths = 1.1 + 3 * norm(loss[drawn])
        lines = LineCollection(
            paths,
            array=loss[drawn],
            cmap=canvas.LOSS_COLOURS,
            norm=norm,
            linewidths=widths,
            linestyles=styles,
        )
        lines.set_rasterized(len(drawn) > MOST_VECTOR_LINES)
        axes.add_collection(lines)
        if len(place) <= MOST_VECTOR_LINES:
            _dots(axes, place.values(), 6, INK)
        held = [place[bus] for bus in place if bus not in tree.above]
        _dots(axes, held, 50, INK, "s")
        _name_buses(chart, tree, place)
        axes.margins(0.1, 0.25 if rows < 6 else 0.06)
        axes.invert_yaxis()
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.grid(False)
        axes.figure.colorbar(
            lines, label="Energy lost in the line (kWh)", format=canvas.thousands(), aspect=30
        )
        chart.note = "A square is a bus whose voltage is held."
        if "dotted" in styles:
            chart.note += " Dotted lines close loops."
        if len(drawn) < len(by_loss):
            share = loss[drawn].sum() / (loss.sum() or 1)
            chart.note += (
                f" Drawn are {len(drawn):,} of {len(by_loss):,} lines, "
                f"with {share:.0%} of the line losses."
            )
    return chart


def _dots(
    axes: Axes, points: Iterable[tuple[float, float]], size: float, colour: str, marker: str = "o"
) -> None:
    x, y = np.transpose(list(points))
    axes.scatter(x, y, size, colour, marker=marker, zorder=3)


def _paths(
    tree: Tree, place: dict[int, tuple[int, int]], lines: list[int]
) -> tuple[list[Floats], list[str]]:
    branches = {branch.line: branch for branch in tree.above.values()}
    paths = []
    for line in lines:
        if branch := branches.get(line):
            start, end = place[branch.parent], place[branch.child]
            paths.append(np.array([start, (start[0], end[1]), end]))
        else:
            paths.append(_bowed(*(place[bus] for bus in tree.wiring.ends[line])))
    return paths, ["solid" if line in branches else "dotted" for line in lines]


def _bowed(start: tuple[int, int], end: tuple[int, int]) -> Floats:
    """Straight, a tie would hide behind the lines of its own row or column."""
    share = np.linspace(0, 1, 13)
    bulge = (0.4, 0) if start[0] == end[0] else (0, -0.4)
    path: Floats = np.linspace(start, end, len(share)) + np.outer(4 * share * (1 - share), bulge)
    return path


def _name_buses(chart: Chart, tree: Tree, place: dict[int, tuple[int, int]]) -> None:
    """All of a small network's; of a larger one's, the last of each row."""
    is_small = len(place) <= MOST_BUSES_NAMED
    last_of_row = {row: bus for bus, (_, row) in sorted(place.items(), key=lambda item: item[1])}
    for bus in place if is_small else last_of_row.values():
        offset = (3, 6 if place[bus][0] % 2 else -13) if is_small else (4, -2.5)
        name = canvas.short(tree.wiring.buses[bus], 14 if is_small else 9)
        chart.axes.annotate(
            name,
            place[bus],
            offset,
            textcoords="offset points",
            size=9 if is_small else 7.5,
        )


def _voltage_profile(data: Gathered, tree: Tree) -> Chart:
    lowest, wiring = data.summary.lowest, tree.wiring
    assert lowest is not None
    point = {
        bus: (ohms, data.worst_voltages.get(wiring.buses[bus], np.nan))
        for bus, ohms in tree.ohms.items()
    }
    with canvas.drawing(
        "Voltage along the feeder", "Resistance from the held bus (Ω)", "Voltage (pu)"
    ) as chart:
        is_large = len(point) > MOST_VECTOR_LINES
        paths = [[point[branch.parent], point[branch.child]] for branch in tree.above.values()]
        chart.axes.add_collection(
            LineCollection(
                paths, colors=BLUE, linewidths=0.5 if is_large else 1.2, rasterized=is_large
            )
        )
        if not is_large:
            _dots(chart.axes, point.values(), 7, BLUE)
        _dots(chart.axes, [point[wiring.number[lowest.bus]]], 45, RED, "v")
        band = data.case.network  # a distant limit would flatten the profile
        near = band.min_voltage_pu if (band.min_voltage_pu or 0) > lowest.pu - 0.02 else None
        canvas.draw_voltage_limits(chart, near, None)
        chart.note = (
            f"At {show(lowest.time, data.zone)}, when bus {lowest.bus} (the triangle) was lowest."
        )
    return chart
