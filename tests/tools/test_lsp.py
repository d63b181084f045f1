import asyncio
import json
import re
import sys

from lsprotocol import types as lsp
from pygls.lsp.client import LanguageClient

from hbvdsl.analysis.functions import BUILT_IN
from hbvdsl.bundle import bundled
from hbvdsl.editor.document import Document
from hbvdsl.ir.priors import PRIORS

BASE = """time 0 to 10 days
axis sex = female, male
compartments S, I by sex
param gamma = 0.1 ~ Uniform(0.05, 0.5) "recoveries a day"
init S = 10 each
flow infection: S -> I at 0.2
"""
# The emoji takes two columns in UTF-16, which editors count in.
CHILD = 'extends "base.hbv"\nmodel m "🦠"; flow recovery: I -> S at gama\n'


async def session(base, child):
    client, published = LanguageClient("test", "1"), asyncio.Queue()

    @client.feature(lsp.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
    def receive(params):
        published.put_nowait(params.diagnostics)

    uri = child.as_uri()
    name = lsp.TextDocumentIdentifier(uri)
    versions = iter(range(2, 99))

    async def type_in(text):
        version = lsp.VersionedTextDocumentIdentifier(version=next(versions), uri=uri)
        change = lsp.TextDocumentContentChangeWholeDocument(text)
        client.text_document_did_change(lsp.DidChangeTextDocumentParams(version, [change]))
        return await published.get()

    async def hover(line, column):
        found = await client.text_document_hover_async(lsp.HoverParams(name, lsp.Position(line, column)))
        return found.contents.value

    await client.start_io(sys.executable, "-m", "hbvdsl", "lsp")
    try:
        await client.initialize_async(lsp.InitializeParams(lsp.ClientCapabilities()))
        client.initialized(lsp.InitializedParams())
        client.text_document_did_open(
            lsp.DidOpenTextDocumentParams(lsp.TextDocumentItem(uri, "hbv", 1, CHILD))
        )
        (problem,) = await published.get()
        assert (problem.code, problem.range) == ("E0204", lsp.Range(lsp.Position(1, 39), lsp.Position(1, 43)))
        assert "did you mean the parameter `gamma`" in problem.message

        good = CHILD.replace("gama", "gamma")
        assert not await type_in(good)
        assert "prior `Uniform(0.05, 0.5)`" in await hover(1, 41)
        assert "by sex (2)" in await hover(1, 29)
        place = await client.text_document_definition_async(lsp.DefinitionParams(name, lsp.Position(1, 41)))
        assert place == lsp.Location(base.as_uri(), lsp.Range(lsp.Position(3, 6), lsp.Position(3, 11)))

        (problem,) = await type_in(good + "compartments R\nflow cure: I -> ")
        assert problem.code == "E0101"
        offered = await client.text_document_completion_async(lsp.CompletionParams(name, lsp.Position(3, 16)))
        assert {item.label for item in offered} == {"S", "I", "R", "everyone", "outside"}

        await type_in('extends   "base.hbv"')
        options = lsp.FormattingOptions(2, True)
        (edit,) = await client.text_document_formatting_async(lsp.DocumentFormattingParams(name, options))
        assert edit.new_text == 'extends "base.hbv"\n'

        base.write_text(BASE + "let x = y\n")
        (problem,) = [each for each in await type_in("\n" + good) if each.code[0] == "E"]
        assert problem.range.start.line == 1 and problem.message.startswith("base.hbv, line 7: unknown name")
    finally:
        await client.shutdown_async(None)
        client.exit(None)
        await client.stop()


def test_a_real_client_over_stdio(write):
    asyncio.run(asyncio.wait_for(session(write(BASE, "base.hbv"), write("", "child.hbv")), 120))


def test_a_flow_and_a_value_of_one_name_are_told_apart(tmp_path):
    text = BASE + "let cure = 1\nflow cure: I -> S at cure\noutput n = count(cure)\n"
    document = Document(tmp_path / "m.hbv", text)
    assert [document.definition(*at).line for at in [(7, 6), (7, 22), (8, 18)]] == [8, 7, 8]


def test_the_languages_own_words_are_explained_unless_the_spec_declares_them(tmp_path):
    text = BASE + "let peak = 1\nflow cure: I -> S after Gamma(mean = peak, shape = 2)\n"
    document = Document(tmp_path / "m.hbv", text)
    stay, family, name = (document.hover(7, column) for column in (20, 26, 38))
    assert "timed from entry" in stay and "let peak = 1" in name
    assert "`Gamma(ci_low, ci_high)`" in family and "`Gamma(mean, shape)`" in family


def test_every_place_in_a_half_typed_spec_has_an_answer(tmp_path):
    for cut in range(0, len(BASE), 13):
        document = Document(tmp_path / "m.hbv", BASE[:cut])
        for line, text in enumerate([*document.lines, ""]):
            for column in range(len(text) + 2):
                assert (document.definition(line, column) is None) or document.hover(line, column)
                assert isinstance(document.completions(line, column), dict)


def test_the_textmate_grammar_knows_every_word(specs):
    patterns = json.loads((specs.parent / "editors/vscode/hbv.tmLanguage.json").read_text())["patterns"]
    keywords = re.findall(r'"([a-z]+)"', re.sub(r"//.*", "", bundled("grammar/hbv.lark").read_text()))
    for text in [*keywords, *(f"{name}(" for name in (*BUILT_IN, *PRIORS))]:
        assert any(re.match(pattern["match"], text) for pattern in patterns), text
