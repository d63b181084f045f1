import random
import re

import pytest

from hbvdsl.bundle import bundled
from hbvdsl.diagnostics import HbvError
from hbvdsl.syntax.formatting import format_source
from hbvdsl.syntax.lines import code_of

SHIPPED = sorted(bundled("specs").rglob("*.hbv"))


@pytest.mark.parametrize(
    ("typed", "formatted"),
    [
        ("  param   a=1~Normal( 0,1 )#why\n\n\n\n", "param a = 1 ~ Normal(0, 1)  #why\n"),
        ("flow f:S [age<1]->I at - a*-2 %-1e-3", "flow f: S[age < 1] -> I at -a * -2% - 1e-3\n"),
        ("let f (x,y)=if(x>y)then 1/3 else x/y", "let f(x, y) = if (x > y) then 1/3 else x / y\n"),
        ("model m “a  #b”\nlet x\t=\t−1 × 2", 'model m "a  #b"\nlet x = -1 * 2\n'),
        (
            "flow f {\n# both\n\tA->B at 1\n A->C at 1+\n2\n   }",
            "flow f {\n  # both\n  A -> B at 1\n  A -> C at 1 +\n    2\n}\n",
        ),
        (
            "event e at 1{move A->B fraction 1 ;scale A by 2}",
            "event e at 1 { move A -> B fraction 1; scale A by 2 }\n",
        ),
        ('param a  =1    "x"\nparam bb =2*30 "y"', 'param a  = 1      "x"\nparam bb = 2 * 30 "y"\n'),
        ("let a=1+2  # one\n           # two\n", "let a = 1 + 2  # one\n               # two\n"),
        ("", ""),
    ],
)
def test_spacing(typed, formatted):
    assert format_source(typed, "m.hbv") == formatted


@pytest.mark.parametrize("spec", SHIPPED, ids=lambda path: path.stem)
def test_any_spacing_settles_in_one_pass_and_keeps_the_comments(spec):
    def comments(text):
        return [line[len(code_of(line).rstrip()) :].strip() for line in text.split("\n") if line.strip()]

    chance = random.Random(0)
    for _ in range(3):
        messy = re.sub(" +", lambda gap: chance.choice([gap[0], " ", "   ", "\t"]), spec.read_text())
        once = format_source(messy, "m.hbv")
        assert format_source(once, "m.hbv") == once
        assert comments(once) == comments(messy)


def test_columns_that_were_lined_up_stay(specs):
    text = (specs / "examples/sir.hbv").read_text()
    assert "param beta  = " in text and format_source(text, "sir.hbv") == text


def test_the_command_checks_rewrites_and_leaves_a_broken_spec_alone(tmp_path, run):
    good, broken = tmp_path / "good.hbv", tmp_path / "broken.hbv"
    good.write_bytes("let é=1 # café\r\n".encode("cp1252"))
    assert run("fmt", tmp_path, "--check")[0] == 1 and b"=1" in good.read_bytes()
    broken.write_text("let x  = (")
    status, _, errors = run("fmt", tmp_path)
    assert status == 2 and "E0102" in errors and broken.read_text() == "let x  = ("
    assert good.read_bytes() == "let é = 1  # café\r\n".encode()
    assert run("fmt", good, "--check")[0] == 0


def test_a_change_of_meaning_is_refused(monkeypatch):
    monkeypatch.setattr("hbvdsl.syntax.formatting._laid_out", lambda paragraph: ["let x = 2"])
    with pytest.raises(HbvError, match="E1105"):
        format_source("let x = 1", "m.hbv")
