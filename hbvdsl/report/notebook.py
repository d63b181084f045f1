"""How a model shows itself in Jupyter."""

from __future__ import annotations

from hbvdsl.ir.program import Program
from hbvdsl.report.describe import overview, prior_text
from hbvdsl.report.diagram import diagram_svg
from hbvdsl.report.page import render


def model_html(program: Program) -> str:
    return render(
        "model.html",
        program=program,
        overview=overview(program),
        diagram=diagram_svg(program),
        parameters=[(p, prior_text(p)) for p in program.parameters.values()],
    )
