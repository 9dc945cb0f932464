"""Splitting MATLAB text into tokens. A table of plain numbers becomes one token, for speed."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from neuralpi.grids.case import excerpt


class NotUnderstood(Exception):
    """Why a statement cannot be followed. Without a line, it is the statement's own."""

    def __init__(self, reason: str, line: int | None = None) -> None:
        super().__init__(reason)
        self.line = line


class Token(NamedTuple):
    kind: str  # number, name, text, table, symbol, or end of file
    text: str
    line: int
    spaced: bool  # inside brackets, a blank before a token can start a new element


_NUMBER = r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?+|\.\d++)(?:[eEdD][-+]?\d++)?+"
_ENTRY = rf"[-+]?(?:{_NUMBER}|Inf|inf|NaN|nan)(?=[\s,;%\]])"
_TOKEN = re.compile(
    rf"""(?P<blank>[^\S\n]+|[%\#][^\n]*|\.\.\.[^\n]*\n?)
    |(?P<table>\[(?:[\s,;]++|%[^\n]*+|{_ENTRY})*+\])
    |(?P<number>{_NUMBER})
    |(?P<name>[A-Za-z]\w*)
    |(?P<text>'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+")
    |(?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[-+*/^()\[\]{{}},;:=<>&|~!.\n])""",
    re.VERBOSE,
)


def tokenize(text: str) -> list[Token]:
    text = "\n".join(_without_block_comments(text))
    tokens: list[Token] = []
    position, line, spaced = 0, 1, False
    while position < len(text):
        if text[position] == "'" and not spaced and tokens and _ends_value(tokens[-1]):
            kind, piece = "symbol", "'"
        elif match := _TOKEN.match(text, position):
            kind, piece = str(match.lastgroup), match.group()
        else:
            rest = text[position : position + 50].partition("\n")[0]
            raise NotUnderstood(f"'{excerpt(rest)}' is not understood", line)
        if kind != "blank":
            tokens.append(Token(kind, piece, line, spaced))
        spaced = kind == "blank"
        position += len(piece)
        line += piece.count("\n")
    return [*tokens, Token("end of file", "", line - text.endswith("\n"), spaced)]


def _ends_value(token: Token) -> bool:
    """After a value, a quote transposes it; anywhere else it opens a text."""
    return token.kind != "symbol" or token.text in (")", "]", "}", "'")


def _without_block_comments(text: str) -> Iterator[str]:
    depth = 0
    for line in text.split("\n"):
        mark = line.strip()
        depth += mark in ("%{", "#{")
        yield "%" if depth else line
        depth -= depth > 0 and mark in ("%}", "#}")


def table_rows(token: Token) -> Iterator[tuple[int, list[float]]]:
    """The rows of a table token, each with its line."""
    for line, text in enumerate(token.text[1:-1].split("\n"), token.line):
        for row in text.partition("%")[0].lower().replace("d", "e").split(";"):
            if entries := row.replace(",", " ").split():
                yield line, [float(entry) for entry in entries]
