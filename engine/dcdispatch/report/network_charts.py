"""The network drawn with its losses, and the voltage along it."""

from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.ticker import MaxNLocator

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
        colours = ListedColormap(colormaps["plasma_r"](np.linspace(0.12, 1, 256)))
        widths = 1.1 + 3 * norm(loss[drawn])
        lines = LineCollection(
            paths, array=loss[drawn], cmap=colours, norm=norm, linewidths=widths, linestyles=styles
        )
        lines.set_rasterized(len(drawn) > MOST_VECTOR_LINES)
        axes.add_collection(lines)
        if len(place) <= MOST_VECTOR_LINES:
            axes.scatter(*np.transpose(list(place.values())), s=6, color=INK, zorder=3)
        held = [place[bus] for bus in place if bus not in tree.above]
        axes.scatter(*np.transpose(held), s=50, marker="s", color=INK, zorder=3)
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
        chart.note = "A square holds the voltage." + " Dotted lines close loops." * (
            "dotted" in styles
        )
        if len(drawn) < len(by_loss):
            share = loss[drawn].sum() / (loss.sum() or 1)
            chart.note += f" Drawn are {len(drawn):,} of {len(by_loss):,} lines, with {share:.0%} of the line losses."
    return chart


def _paths(
    tree: Tree, place: dict[int, tuple[int, int]], lines: list[int]
) -> tuple[list[list[tuple[int, int]]], list[str]]:
    branches = {branch.line: branch for branch in tree.above.values()}
    paths = []
    for line in lines:
        if branch := branches.get(line):
            start, end = place[branch.parent], place[branch.child]
            paths.append([start, (start[0], end[1]), end])
        else:
            paths.append([place[bus] for bus in tree.wiring.ends[line]])
    return paths, ["solid" if line in branches else "dotted" for line in lines]


def _name_buses(chart: Chart, tree: Tree, place: dict[int, tuple[int, int]]) -> None:
    """All of a small network's; of a larger one's, the last of each row."""
    is_small = len(place) <= MOST_BUSES_NAMED
    last_of_row = {row: bus for bus, (_, row) in sorted(place.items(), key=lambda item: item[1])}
    for bus in place if is_small else last_of_row.values():
        offset, side = (
            ((3, 6 if place[bus][0] % 2 else -13), "left") if is_small else ((4, -2.5), "left")
        )
        name = canvas.short(tree.wiring.buses[bus], 14 if is_small else 9)
        chart.axes.annotate(
            name,
            place[bus],
            offset,
            textcoords="offset points",
            ha=side,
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
            chart.axes.scatter(*np.transpose(list(point.values())), s=7, color=BLUE)
        chart.axes.scatter(*point[wiring.number[lowest.bus]], s=45, marker="v", color=RED, zorder=3)
        band = data.case.network  # a distant limit would flatten the profile
        near = band.min_voltage_pu if (band.min_voltage_pu or 0) > lowest.pu - 0.02 else None
        canvas.draw_voltage_limits(chart, near, None)
        chart.note = (
            f"At {show(lowest.time, data.zone)}, when bus {lowest.bus} (the triangle) was lowest."
        )
    return chart
