"""Parsing the part of MATLAB that case files use: assignments, arithmetic, indexing and `if`."""

from dataclasses import dataclass
from typing import Any

from neuralpi.grids.case import excerpt
from neuralpi.grids.matpower.tokens import NotUnderstood, Token, tokenize

# A node of an expression is a tuple: its kind, then its parts.
Node = tuple[Any, ...]

_BINARY = (
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("==", "~=", "!=", "<", "<=", ">", ">="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
)
_PREFIXES = ("+", "-", "~", "!")
_SEPARATORS = (";", ",", "\n")
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif", "function", "")


@dataclass(frozen=True)
class Statement:
    """`kind` is assign (target, value), if (condition, then, otherwise), or call (node)."""

    kind: str
    line: int
    parts: tuple[Any, ...]


@dataclass(frozen=True)
class Program:
    outputs: list[str]
    statements: list[Statement]
    last_line: int


def parse(text: str) -> Program:
    parser = _Parser(tokenize(text))
    try:
        return parser.program()
    except RecursionError:
        raise NotUnderstood("the nesting is too deep", parser.next.line) from None


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.position = 0
        self.brackets: list[Token] = []

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        token = self.next
        if token.kind == "end of file":
            raise self.unexpected()
        self.position += 1
        return token

    def accept(self, *texts: str) -> bool:
        found = self.next.text in texts
        self.position += found
        return found

    def expect(self, *texts: str) -> None:
        if not self.accept(*texts):
            raise self.unexpected()

    def unexpected(self) -> NotUnderstood:
        token = self.next
        opened = self.brackets[-1] if self.brackets else None
        inside = f" inside the '{opened.text}' of line {opened.line}" if opened else ""
        if token.kind == "end of file":
            return NotUnderstood(f"the file is cut off{inside}", token.line)
        found = "the end of the line" if token.text == "\n" else f"'{excerpt(token.text)}'"
        return NotUnderstood(f"{found} is not expected{inside}", token.line)

    def skip_separators(self) -> None:
        while self.accept(*_SEPARATORS):
            pass

    def program(self) -> Program:
        self.skip_separators()
        outputs = self.header() if self.accept("function") else []
        statements = self.block()
        self.accept("end", "endfunction")
        self.skip_separators()
        # Further functions act only if they are called, and unknown calls are refused.
        if self.next.text not in ("function", ""):
            raise self.unexpected()
        return Program(outputs, statements, self.tokens[-1].line)

    def header(self) -> list[str]:
        names = []
        while not self.accept("="):
            if self.next.text == "\n":
                return []
            if (token := self.take()).kind == "name":
                names.append(token.text)
        while self.take().text not in ("\n", ";"):
            pass
        return names

    def block(self) -> list[Statement]:
        statements = []
        self.skip_separators()
        while self.next.text not in _BLOCK_ENDS:
            statements.append(self.statement())
            self.skip_separators()
        return statements

    def statement(self) -> Statement:
        line = self.next.line
        if self.accept("if"):
            return self.conditional(line)
        if self.next.text in ("for", "parfor", "while", "switch", "try", "global", "load", "run"):
            raise NotUnderstood(f"'{self.next.text}' is not followed", line)
        node = self.expression()
        if self.accept("="):
            statement = Statement("assign", line, (node, self.expression()))
        else:
            statement = Statement("call", line, (node,))
        if self.next.text not in (*_SEPARATORS, ""):
            raise self.unexpected()
        return statement

    def conditional(self, line: int) -> Statement:
        condition, then = self.expression(), self.block()
        if self.accept("elseif"):
            otherwise = [self.conditional(self.next.line)]
        else:
            otherwise = self.block() if self.accept("else") else []
            self.expect("end", "endif")
        return Statement("if", line, (condition, then, otherwise))

    def starts_element(self) -> bool:
        """Whether the next token follows a blank in a list, as in ``[a (1)]``."""
        return self.next.spaced and bool(self.brackets) and self.brackets[-1].text != "("

    def expression(self, level: int = 0) -> Node:
        if level == len(_BINARY):
            return self.signed()
        node, colons = self.expression(level + 1), 0
        while (symbol := self.next.text) in _BINARY[level]:
            after = self.tokens[self.position + 1]
            if symbol in "+-" and self.starts_element() and not after.spaced:
                break  # [1 -2] has two elements
            self.take()
            right = self.expression(level + 1)
            if symbol == ":":
                node = (*node, right) if colons % 2 else ("range", node, right)
                colons += 1
            else:
                node = ("binary", symbol, node, right)
        return node

    def signed(self, exponent: bool = False) -> Node:
        if self.next.text in _PREFIXES:
            return ("unary", self.take().text, self.signed(exponent))
        node = self.indexed()
        while not exponent and self.next.text in ("^", ".^", "'", ".'"):
            symbol = self.take().text
            if symbol.endswith("'"):
                node = ("unary", "'", node)
            else:
                node = ("binary", symbol, node, self.signed(exponent=True))
        return node

    def indexed(self) -> Node:
        token = self.next
        if token.text in ("[", "{"):
            return self.rows()
        if token.text == "(":
            self.brackets.append(self.take())
            node = self.expression()
            self.close(")")
            return node
        if token.kind in ("symbol", "end of file"):
            raise self.unexpected()
        self.take()
        if token.kind != "name":
            return (token.kind, token)
        name = token.text
        while self.next.text == "." and self.tokens[self.position + 1].kind == "name":
            name += self.take().text + self.take().text
        if self.next.text == "(" and not self.starts_element():
            return ("index", name, self.arguments())
        return ("name", name)

    def close(self, bracket: str) -> None:
        self.expect(bracket)
        self.brackets.pop()

    def arguments(self) -> list[Node]:
        self.brackets.append(self.take())
        nodes: list[Node] = []
        while self.next.text != ")":
            if nodes:
                self.expect(",")
            nodes.append(("all",) if self.accept(":") else self.expression())
        self.close(")")
        return nodes

    def rows(self) -> Node:
        self.brackets.append(self.take())
        kind, closing = ("matrix", "]") if self.brackets[-1].text == "[" else ("cell", "}")
        rows: list[tuple[int, list[Node]]] = []
        self.skip_separators()
        while self.next.text != closing:
            rows.append((self.next.line, []))
            while self.next.text not in (";", "\n", closing):
                rows[-1][1].append(self.element())
            self.skip_separators()
        self.close(closing)
        return (kind, rows)

    def element(self) -> Node:
        if self.next.text == "~" and self.tokens[self.position + 1].text in (",", "]"):
            node: Node = ("name", self.take().text)
        else:
            node = self.expression()
        if not (self.accept(",") or self.next.spaced or self.next.text in (";", "\n", "]", "}")):
            raise self.unexpected()
        return node
