"""Modelica text to classes.

This reads the parse tree of pymoca's grammar, not pymoca's own syntax tree, which drops `each`,
named arguments and iterators without a word.
"""

from typing import Any

import antlr4
from antlr4.error.ErrorListener import ErrorListener
from pymoca.generated.ModelicaLexer import ModelicaLexer
from pymoca.generated.ModelicaParser import ModelicaParser

from fmu_models._modelica import parse_expressions as read
from fmu_models._modelica import syntax
from fmu_models._modelica.parse_expressions import Context, kind
from fmu_models._modelica.syntax import Class, Clause, Modification, Unsupported
from neuralpi.common.errors import InputError

_REFUSED_KINDS = {
    "Class_spec_enum": "an enumeration",
    "Class_spec_der": "the partial derivative of a function",
    "Class_spec_extends": "'class extends'",
    "Equation_when": "a when-equation",
    "Statement_when": "a when-statement",
    "Statement_while": "a while-loop",
    "Statement_break": "'break'",
    "Statement_return": "'return'",
    "Statement_component_function": "a call with several results",
}


def parse(text: str, file: str) -> Class:
    """A nameless package that holds the file's classes."""
    try:
        tree = _parse_tree(text, file, antlr4.PredictionMode.SLL)
    except InputError:  # the quick mode can be wrong about an error
        tree = _parse_tree(text, file, antlr4.PredictionMode.LL)
    root = Class("", "package", file)
    owner = root
    within = tree.component_reference()
    for name in within.getText().split(".") if within else []:
        owner = owner.classes.setdefault(name, Class(name, "package", file, owner))
    for stored in tree.stored_definition_class():
        _Reader(file).add_class(stored.class_definition(), owner)
    return root


def _parse_tree(text: str, file: str, mode: Any) -> Context:
    class Refuse(ErrorListener):
        def syntaxError(self, _: Any, token: Any, line: int, column: int, *more: Any) -> None:
            near = repr(token.text[:30]) if token else f"column {column + 1}"
            near = "the end of the file" if token and token.type == token.EOF else near
            raise InputError(
                f"{file}:{line}: a syntax error at {near}. Correct the Modelica there."
            )

    lexer = ModelicaLexer(antlr4.InputStream(text.replace("\\\\", read.HIDDEN_BACKSLASH) + "\n"))
    parser = ModelicaParser(antlr4.CommonTokenStream(lexer))
    parser._interp.predictionMode = mode
    for recognizer in (lexer, parser):
        recognizer.removeErrorListeners()
        recognizer.addErrorListener(Refuse())
    tree = parser.stored_definition()
    if parser.getCurrentToken().type != antlr4.Token.EOF:  # the grammar would just stop here
        parser.notifyErrorListeners("")
    return tree


def _description(context: Context) -> str:
    return "".join(map(read.string, context.STRING()))


def _words(context: Context) -> frozenset[str]:
    return frozenset(word.getText() for word in context.getChildren())


class _Reader:
    def __init__(self, file: str) -> None:
        self.file = file

    def place(self, context: Context) -> str:
        return f"{self.file}:{context.start.line}"

    def check_new(self, name: str, context: Context, *taken: dict[str, Any]) -> None:
        if any(name in names for names in taken):
            raise InputError(f"{self.place(context)}: '{name}' is given twice. Remove one.")

    def add_class(self, context: Context, parent: Class) -> None:
        prefixes, body = context.class_prefixes(), context.class_specifier()
        names = body.getTokens(ModelicaParser.IDENT)
        words = [word.getText() for word in prefixes.class_type().getChildren()]
        made = Class(names[0].getText(), words[-1], self.place(context), parent)
        made.partial = prefixes.PARTIAL() is not None
        self.check_new(made.name, context, parent.classes, parent.declarations)
        parent.classes[made.name] = made
        if words[0] in ("expandable", "operator"):
            made.refusals.append((made.place, f"an {' '.join(words)}"))
        if kind(body) in _REFUSED_KINDS:
            made.refusals.append((made.place, _REFUSED_KINDS[kind(body)]))
        elif kind(body) == "Class_spec_base":
            made.is_short = True
            made.description = _description(body.comment().string_comment())
            made.bases.append(self.base(body, made, _words(body.base_prefix().type_prefix())))
        elif names[-1].getText() != made.name:
            raise InputError(f"{self.file}:{body.stop.line}: write 'end {made.name};' here.")
        else:
            made.description = _description(body.string_comment())
            self.add_composition(body.composition(), made)

    def base(self, context: Context, owner: Class, prefixes: frozenset[str]) -> syntax.Base:
        modification = Modification()
        self.add_arguments(context.class_modification(), modification, owner)
        name, bracket, _ = context.component_reference().getText().partition("[")
        if bracket:
            owner.refusals.append((self.place(context), f"the array type '{owner.name}'"))
        return syntax.Base(name, modification, self.place(context), prefixes)

    def add_composition(self, context: Context, owner: Class) -> None:
        for part in context.getChildren():
            if kind(part) == "Element_list":
                hidden = frozenset({"protected"} if part in context.epro else ())
                for element in part.element():
                    self.add_element(element.getChild(0), owner, hidden)
            elif kind(part) == "Equation_section":
                section = owner.initial_equations if part.INITIAL() else owner.equations
                section += self.block(part.equation_block())
            elif kind(part) == "Algorithm_section" and owner.kind == "function":
                owner.statements += self.block(part.statement_block())
            elif kind(part) == "Algorithm_section":
                owner.refusals.append((self.place(part), "an algorithm section outside a function"))
            elif kind(part) == "TerminalNodeImpl" and part.getText() == "external":
                owner.refusals.append((owner.place, "an external function"))

    def add_element(self, context: Context, owner: Class, prefixes: frozenset[str]) -> None:
        if kind(context) == "Import_clause":
            _add_import(context, owner)
        elif kind(context) == "Extends_clause":
            owner.bases.append(self.base(context, owner, prefixes))
        elif word := context.REDECLARE() or context.INNER() or context.OUTER():
            owner.refusals.append((self.place(context), f"'{word.getText()}'"))
        elif context.class_elem:
            self.add_class(context.class_elem, owner)
        else:
            for declared in context.comp_elem.component_list().component_declaration():
                made = self.declaration(context.comp_elem, declared, owner, prefixes)
                made.modification.final = context.FINAL() is not None
                self.check_new(made.name, declared, owner.classes, owner.declarations)
                owner.declarations[made.name] = made

    def declaration(
        self, clause: Context, context: Context, owner: Class, prefixes: frozenset[str]
    ) -> syntax.Declaration:
        if context.condition_attribute():
            owner.refusals.append((self.place(context), "a conditional component"))
        named = context.declaration()
        modification = Modification()
        self.add_modification(named.modification(), modification, owner)
        return syntax.Declaration(
            named.IDENT().getText(),
            clause.type_specifier().getText(),
            prefixes | _words(clause.type_prefix()),
            read.subscripts(named.array_subscripts()) + read.subscripts(clause.array_subscripts()),
            modification,
            _description(context.comment().string_comment()),
            self.place(context),
        )

    def add_modification(self, context: Context, target: Modification, owner: Class) -> None:
        if kind(context) == "Modification_class":
            self.add_arguments(context.class_modification(), target, owner)
        if context and context.expression():
            if target.value is not None:
                raise InputError(f"{self.place(context)}: a value is given twice. Remove one.")
            target.value = read.expression(context.expression())

    def add_arguments(self, context: Context, target: Modification, owner: Class) -> None:
        listed = context and context.argument_list()
        for argument in listed.argument() if listed else []:
            item = argument.element_modification_or_replaceable()
            if not item or not item.element_modification():
                owner.refusals.append((self.place(argument), "'redeclare'"))
                continue
            child = target
            for name in item.element_modification().component_reference().getText().split("."):
                is_first = child is target
                child = child.children.setdefault(name, Modification())
                child.each |= is_first and item.EACH() is not None
            child.final |= item.FINAL() is not None
            self.add_modification(item.element_modification().modification(), child, owner)

    def block(self, context: Context) -> tuple[Clause, ...]:
        items = context.equation() if kind(context) == "Equation_block" else context.statement()
        return tuple(Clause(self.place(item), self.clause(item.getChild(0))) for item in items)

    def clause(self, context: Context) -> Any:
        inner = context.getChild(0)
        match kind(context):
            case "Equation_simple":
                return syntax.Equality(*map(read.expression, (inner, context.expression())))
            case "Statement_component_reference" if context.expression():
                return syntax.Equality(read.reference(inner), read.expression(context.expression()))
            case "Equation_function" | "Statement_component_reference":
                return read.call(inner.getText(), context.function_call_args())
            case "Equation_connect_clause":
                return syntax.Connect(*map(read.reference, inner.component_reference()))
            case "Equation_for" | "Statement_for":
                return syntax.Loop(read.indices(inner.indices), self.block(inner.block))
            case "Equation_if" | "Statement_if":
                conditions = tuple(map(read.expression, inner.conditions))
                branches = (*map(self.block, inner.blocks), ())
                return syntax.Choice(conditions, branches[: len(conditions) + 1])
        return Unsupported(_REFUSED_KINDS[kind(context)])


def _add_import(context: Context, owner: Class) -> None:
    path = context.component_reference().getText()
    if context.IDENT():
        owner.imports[context.IDENT().getText()] = path
    elif context.import_list():
        owner.imports |= {n: f"{path}.{n}" for n in context.import_list().getText().split(",")}
    elif context.getChild(2).getText() == ".*":
        owner.wildcard_imports.append(path)
    else:
        owner.imports[path.rpartition(".")[2]] = path
