"""The parser's tables, which take Lark a third of a second to work out from the grammar.

They ship ready made, and `python -m hbvdsl.syntax.tables` makes them again after the grammar changes.
Tables from another grammar or another release of Lark are ignored.
"""

from __future__ import annotations

import functools
import gzip
import hashlib
import json
import sys
from typing import Any

import lark
from lark.grammar import Rule
from lark.lexer import TerminalDef

from hbvdsl.bundle import bundled
from hbvdsl.cache import cache_folder

GRAMMAR, TABLES = bundled("grammar/hbv.lark"), bundled("grammar/tables.json.gz")


@functools.cache
def lark_parser() -> lark.Lark:
    stored = stored_tables()
    if stored.get("made for") == [grammar_hash(), lark.__version__]:
        return lark.Lark.load(stored)
    folder = cache_folder("parser")
    return from_grammar(cache=str(folder / f"lark-{sys.version_info.minor}") if folder else False)


def from_grammar(cache: str | bool = False) -> lark.Lark:
    return lark.Lark(
        GRAMMAR.read_text(encoding="utf-8"), parser="lalr", propagate_positions=True, cache=cache
    )


def grammar_hash() -> str:
    return hashlib.sha256(GRAMMAR.read_text(encoding="utf-8").encode()).hexdigest()


def stored_tables() -> Any:
    def numbered(pairs: list[tuple[str, Any]]) -> dict[Any, Any]:
        return {int(key) if key.isdigit() else key: value for key, value in pairs}

    return (
        json.loads(gzip.decompress(TABLES.read_bytes()), object_pairs_hook=numbered)
        if TABLES.exists()
        else {}
    )


if __name__ == "__main__":
    data, memo = from_grammar().memo_serialize([TerminalDef, Rule])
    text = json.dumps({"made for": [grammar_hash(), lark.__version__], "data": data, "memo": memo})
    TABLES.write_bytes(gzip.compress(text.encode(), mtime=0))
