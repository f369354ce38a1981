"""The report on a design: the choice against the base, where it stands, and the runners-up."""

from dcdispatch.report import canvas, design_words
from dcdispatch.report.canvas import INK, Chart
from dcdispatch.report.design_words import Built, DesignFigures, SizeCurve
from dcdispatch.report.html import Table, render
from dcdispatch.report.layout import Tree
from dcdispatch.report.network_charts import siting_drawing
from dcdispatch.report.ranking import ranking_rows
from dcdispatch.report.study_page import FIGURES, draw_sweep


def design_page(design: DesignFigures) -> str:
    charts = [_size_chart(design, *own) for own in zip(design.units, design.curves, strict=True)]
    tree, marks = Tree.of(design.case), dict[str, list[str]]()
    for unit in design.units:
        marks.setdefault(unit.bus, []).append(unit.size_words)
    if marks and len(tree.ohms) > 1:
        charts.insert(0, siting_drawing(design.case, tree, marks))
    rows, note = ranking_rows(design.records, "Design"), "Changes are against the base."
    if design.yearly_cost:
        note += " Costs include the new units' yearly costs, for this share of a year."
    return render(
        name=design.name,
        span=design.span,
        verdict=design_words.verdict(design),
        troubles=design_words.troubles(design),
        facts=list(design_words.facts(design)),
        charts=charts,
        tables=[Table("The choice and the runners-up", rows, note, (0, 1, len(rows[0]) - 1))],
    )


def _size_chart(design: DesignFigures, unit: Built, curve: SizeCurve) -> Chart:
    _, title, label = FIGURES[design.case.objective]
    heading = f"{title} against the size of {unit.name}"
    with canvas.drawing(heading, f"Size ({unit.measure})", label) as chart:
        draw_sweep(chart, curve)
        chart.axes.axvline(unit.size, color=INK, linestyle="--", linewidth=1)
        chart.legend.append(("chosen", INK, "dashed"))
        if len(design.units) > 1:
            chart.note = "The other units stay as chosen, so a larger size may pass their total."
    return chart
