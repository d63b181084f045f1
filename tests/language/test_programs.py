"""A program in good/ gives no finding. One in bad/ gives exactly those that its comments name."""

import re
from pathlib import Path

import pytest

from hbvdsl.analysis.program import analyse
from hbvdsl.syntax import tables

HERE = Path(__file__).parent


@pytest.mark.parametrize("spec", sorted(HERE.glob("good/*.hbv")), ids=lambda path: path.stem)
def test_good(spec, diagnose):
    assert diagnose(spec) == []


@pytest.mark.parametrize("spec", sorted(HERE.glob("bad/*.hbv")), ids=lambda path: path.stem)
def test_bad(spec, diagnose):
    expected = [
        (number, code, words.strip())
        for number, line in enumerate(spec.read_text().split("\n"), 1)
        for code, words in re.findall(r"# ([EW]\d{4})([^#]*)", line)
    ]
    found = sorted(diagnose(spec), key=lambda each: (each.span.line, each.span.column))
    assert [(each.span.line, each.code) for each in found] == [each[:2] for each in expected]
    for each, (_, _, words) in zip(found, expected, strict=True):
        assert words in f"{each.message} {each.hint}"


def test_the_stored_parser_tables_are_the_grammar_s():
    assert tables.stored_tables()["made for"][0] == tables.grammar_hash(), (
        "run python -m hbvdsl.syntax.tables"
    )
    text = (HERE / "good/every_feature.hbv").read_text()
    assert tables.lark_parser().parse(text) == tables.from_grammar().parse(text)


def test_the_form_of_an_error(specs, tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    Path("sir.hbv").write_text((specs / "examples/sir.hbv").read_text().replace("at gamma", "at gama"))
    assert run("compile") == (
        2,
        "",
        "error[E0204]: unknown name `gama`\n"
        "  --> sir.hbv:16:27\n"
        "   |\n"
        "16 | flow recovery:  I -> R at gama\n"
        "   |                           ^^^^ did you mean the parameter `gamma`?\n\n",
    )


PLAIN = """model m "Café"
time 0 to 9 days
compartments S, I
param β = 2e-1
init S = 10
flow f: S -> I at if time <= 3 then β * 2 else 1 - β / 2
"""
PASTED = (
    PLAIN.replace("->", "→").replace("<=", "≤").replace("*", "×").replace("/", "÷").replace("-", "−")
    .replace('"Café"', "“Café”").replace(" at ", "\xa0at\t")
)  # fmt: skip


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_spec_means_the_same_however_it_was_typed_and_saved(encoding, ending, tmp_path):
    plain, typed = PLAIN, PASTED
    if encoding == "cp1252":
        plain = plain.replace("β", "b")
        typed = plain.replace("- ", "– ").replace("*", "×").replace('"Café"', "“Café”")
    (tmp_path / "m.hbv").write_bytes(typed.replace("\n", ending).encode(encoding))
    read, clean = analyse(tmp_path / "m.hbv")[None], analyse(Path("m.hbv"), text=plain)[None]
    assert read.flows["f"].legs[0].size is clean.flows["f"].legs[0].size
    assert (read.title, [p.value for p in read.parameters.values()]) == ("Café", [0.2])
