"""Speaks the Language Server Protocol for `Document`."""

from __future__ import annotations

import asyncio
from importlib.metadata import version
from pathlib import Path

from lsprotocol import types as lsp
from pygls.lsp.server import LanguageServer

from hbvdsl.diagnostics import Diagnostic, HbvError, Span
from hbvdsl.editor.document import Document
from hbvdsl.syntax.formatting import format_source

_PAUSE_IN_TYPING = 0.2
_KINDS = {
    "keyword": lsp.CompletionItemKind.Keyword,
    "function": lsp.CompletionItemKind.Function,
    "parameter": lsp.CompletionItemKind.Constant,
    "compartment": lsp.CompletionItemKind.Class,
    "group": lsp.CompletionItemKind.Class,
    "axis": lsp.CompletionItemKind.Enum,
}

server = LanguageServer("hbvdsl", version("hbvdsl"), text_document_sync_kind=lsp.TextDocumentSyncKind.Full)
_documents: dict[str, Document] = {}


def _document(uri: str, *, afresh: bool = False) -> Document:
    text = server.workspace.get_text_document(uri)
    if afresh or uri not in _documents or _documents[uri].text != text.source:
        _documents[uri] = Document(Path(text.path), text.source, _documents.get(uri))
    return _documents[uri]


def _units(text: str) -> int:
    """Editors count columns in UTF-16 unless they agree otherwise."""
    return server.workspace.position_codec.client_num_units(text)


def _place(
    params: lsp.HoverParams | lsp.DefinitionParams | lsp.CompletionParams,
) -> tuple[Document, int, int]:
    document, line = _document(params.text_document.uri), params.position.line
    text = document.lines[line] if line < len(document.lines) else ""
    column = min(params.position.character, len(text))
    while _units(text[:column]) > params.position.character:
        column -= 1
    return document, line, column


def _range(span: Span) -> lsp.Range:
    line, text, start = max(span.line - 1, 0), span.source_line, max(span.column - 1, 0)
    end = start + span.length if span.column else len(text)
    return lsp.Range(lsp.Position(line, _units(text[:start])), lsp.Position(line, _units(text[:end])))


def _location(span: Span) -> lsp.Location:
    return lsp.Location(Path(span.file).absolute().as_uri(), _range(span))


def _shown(diagnostic: Diagnostic, document: Document) -> lsp.Diagnostic:
    """A fault in another file is shown on the line that names the file."""
    span, message, related = diagnostic.span or Span(str(document.path)), diagnostic.message, None
    if span.file != str(document.path):
        name = Path(span.file).name
        related = [lsp.DiagnosticRelatedInformation(_location(span), message)]
        message = f"{name}{f', line {span.line}' * bool(span.line)}: {message}"
        naming = (n for word in (name, "extends") for n, text in enumerate(document.lines) if word in text)
        line = next(naming, 0)
        span = Span(str(document.path), line + 1, source_line=document.lines[line])
    return lsp.Diagnostic(
        _range(span),
        f"{message}\n{diagnostic.hint}".rstrip(),
        severity=lsp.DiagnosticSeverity.Error if diagnostic.is_error else lsp.DiagnosticSeverity.Warning,
        code=diagnostic.code,
        source="hbvdsl",
        related_information=related,
    )


def _publish(uri: str) -> None:
    document = _document(uri, afresh=True)
    found = [_shown(each, document) for each in document.diagnostics]
    server.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(uri, found))


@server.feature(lsp.TEXT_DOCUMENT_DID_OPEN)
def _opened(params: lsp.DidOpenTextDocumentParams) -> None:
    _publish(params.text_document.uri)


@server.feature(lsp.TEXT_DOCUMENT_DID_CHANGE)
async def _changed(params: lsp.DidChangeTextDocumentParams) -> None:
    await asyncio.sleep(_PAUSE_IN_TYPING)
    uri = params.text_document.uri
    if uri in _documents and server.workspace.get_text_document(uri).version == params.text_document.version:
        _publish(uri)


@server.feature(lsp.TEXT_DOCUMENT_DID_SAVE)
def _saved(params: lsp.DidSaveTextDocumentParams) -> None:
    # Any open spec may extend the one that was saved.
    for uri in list(_documents):
        _publish(uri)


@server.feature(lsp.TEXT_DOCUMENT_DID_CLOSE)
def _closed(params: lsp.DidCloseTextDocumentParams) -> None:
    _documents.pop(params.text_document.uri, None)
    server.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(params.text_document.uri, []))


@server.feature(lsp.TEXT_DOCUMENT_HOVER)
def _hover(params: lsp.HoverParams) -> lsp.Hover | None:
    text = Document.hover(*_place(params))
    return lsp.Hover(lsp.MarkupContent(lsp.MarkupKind.Markdown, text)) if text else None


@server.feature(lsp.TEXT_DOCUMENT_DEFINITION)
def _definition(params: lsp.DefinitionParams) -> lsp.Location | None:
    span = Document.definition(*_place(params))
    return _location(span) if span else None


@server.feature(lsp.TEXT_DOCUMENT_COMPLETION, lsp.CompletionOptions(trigger_characters=["[", "("]))
def _completion(params: lsp.CompletionParams) -> list[lsp.CompletionItem]:
    return [
        lsp.CompletionItem(name, kind=_KINDS.get(noun, lsp.CompletionItemKind.Variable), detail=noun)
        for name, noun in Document.completions(*_place(params)).items()
    ]


@server.feature(lsp.TEXT_DOCUMENT_FORMATTING)
def _formatting(params: lsp.DocumentFormattingParams) -> list[lsp.TextEdit] | None:
    document = _document(params.text_document.uri)
    try:
        formatted = format_source("\n".join(document.lines), str(document.path))
    except HbvError:
        return None
    end = lsp.Position(len(document.lines) - 1, _units(document.lines[-1]))
    return [lsp.TextEdit(lsp.Range(lsp.Position(0, 0), end), formatted)]
