import itertools
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

from hbvdsl.analysis.loading import load_declarations
from hbvdsl.analysis.program import analyse
from hbvdsl.cli.starters import shipped_specs
from hbvdsl.diagnostics import HbvError
from hbvdsl.export.equations import equations
from hbvdsl.report import figures
from hbvdsl.report.diagram import diagram_svg
from hbvdsl.report.notebook import model_html

SVG = "{http://www.w3.org/2000/svg}"
AWKWARD = r"""
model m "<script>50% & $5 \input{x} #1 ~β"
time 0 to 10 years
axis risk = low, high
compartments S, I by risk
copy known: K of I
param λ_1 = 1e-3 ~ Normal(mean = 0, sd = 1) above 0 "<b>a_b^c</b>"
param a = 1
let mu = match compartment { S: 1; else: 2 }
init S = 1 each
flow f: S[low] -> I at (a - (λ_1 - 1)) * -a ^ 2 * -1
flow g: S[low] -> S[high] at a / (1 + a)
flow h: I -> K at a
flow death: everyone -> outside at mu
flow cull: I -> outside total a * I
scenario twice for n in 2, 3 { flow h: I -> K at n * a }
"""


@pytest.fixture(scope="module", params=shipped_specs())
def shipped(request):
    path = shipped_specs()[request.param]
    return analyse(path)[None], path


def test_a_diagram_has_every_route_and_nothing_overlaps(shipped):
    program, _ = shipped
    root = ElementTree.fromstring(diagram_svg(program))
    titles = {title.text for title in root.iter(f"{SVG}title")}
    for flow in program.flows.values():
        for leg in flow.legs:
            if leg.source and leg.target and leg.source.name != leg.target.name:
                assert f"{flow.name}: {leg.source.name} → {leg.target.name}" in titles
    boxes = [
        [float(r.get(k)) for k in ("x", "y", "width", "height")]
        for r in root.iter(f"{SVG}rect")
        if r.get("x")
    ]
    for x, y, width, height in boxes:
        assert 0 <= x <= float(root.get("width")) - width and 0 <= y <= float(root.get("height")) - height
    for (x, y, w, h), (x2, y2, w2, h2) in itertools.combinations(boxes, 2):
        assert x + w <= x2 or x2 + w2 <= x or y + h <= y2 or y2 + h2 <= y


def test_a_flow_from_every_compartment_is_a_note_and_text_stays_text(write):
    page = model_html(analyse(write(AWKWARD))[None])
    assert "Leaving every compartment: death." in page and "death: S" not in page
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page


def test_equations_say_what_the_spec_says(write):
    spec = write(AWKWARD)
    latex = equations(analyse(spec)["twice_3"], load_declarations(spec))
    plain = latex.replace(r"\left", "").replace(r"\right", "").replace(r" \cdot", "").replace(r"\mathrm", "")
    plain = " ".join(plain.replace("\\\\\n  &\\quad", "").replace("{", "").replace("}", "").split())
    assert r"\mathbf1[low] (a - (\lambda_1 - 1)) (-a^2) (-1) S" in plain
    assert r"+ \mathbf1[risk = high]\sum_risk \mathbf1[low] \fraca1 + a S" in plain
    assert r"\fracdKdt &= 3 a I - .\mu|_K K - a K" in plain
    assert r"50\% \& \$5 \textbackslash{}input\{x\} \#1" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_accepts_the_equations(shipped, write, tmp_path):
    awkward = write(AWKWARD)
    for program, path in (shipped, (analyse(awkward)[None], awkward)):
        write(equations(program, load_declarations(path)), "m.tex")
        line = ["pdflatex", "-halt-on-error", "-draftmode", "-interaction=nonstopmode", "m.tex"]
        done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout[-1000:]


def test_dollar_signs_in_a_figure_are_not_mathematics(tmp_path):
    figure, axes = figures.new_figure()
    axes.bar([r"$\no$", "b"], [1, 1000], label="$a_$")
    axes.set(title=r"$\nonsense$", yscale="log")
    axes.legend()
    assert figures.as_html(figure, '"x"').startswith('<img alt="&#34;x&#34;" src="data:image/svg+xml')
    for name, start in {"f.pdf": b"%PDF", "f.png": b"\x89PNG", "f.svg": b"<?xml"}.items():
        figures.save(figure, tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    assert all(label.get_parse_math() for label in axes.get_yticklabels())
    with pytest.raises(HbvError, match="E1101"):
        figures.save(figure, tmp_path / "f.jpg")
