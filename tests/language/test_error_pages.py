import re

import pytest

from hbvdsl.bundle import bundled
from hbvdsl.cli.explanations import explanations

PAGES = bundled("docs/errors")
LANGUAGE = re.findall(r"^## (\w+):", (PAGES / "language.md").read_text(), re.MULTILINE)


def test_every_code_in_the_source_has_one_section(specs):
    source = "".join(path.read_text() for path in (specs.parent / "hbvdsl").rglob("*.py"))
    pages = "".join(path.read_text() for path in PAGES.glob("*.md"))
    headed = re.findall(r"^## ([EW]\d{4}):", pages, re.MULTILINE)
    assert sorted(headed) == sorted(set(re.findall(r'"([EW]\d{4})"', source)))


def test_the_index_links_every_page():
    linked = set(re.findall(r"\]\((\w+\.md)\)", (PAGES / "README.md").read_text()))
    assert linked == {path.name for path in PAGES.glob("*.md")} - {"README.md"}


@pytest.mark.parametrize("code", LANGUAGE)
def test_the_example_gives_its_code_and_the_fix_cures_it(code, write, diagnose):
    *files, bad, fix = re.findall(r"^```[\w-]+\n(.*?)^```", explanations()[code], re.MULTILINE | re.DOTALL)

    def saved(text):
        named = re.match(r"# file: (.*)\n", text)
        return write(text[named.end() :], named[1]) if named else write(text)

    for text in files:
        saved(text)
    found = [each.code for each in diagnose(saved(bad))]
    assert found[0] == code and not any(other[0] == "E" and other != code for other in found)
    assert diagnose(saved("".join(bad.splitlines(keepends=True)[:-1]) + fix)) == []
