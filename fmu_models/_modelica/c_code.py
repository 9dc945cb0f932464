"""C functions that compute parts of the graph into the array `v`."""

from collections.abc import Mapping, Sequence

from fmu_models._modelica.c_loops import Loops, Targets
from fmu_models._modelica.graph import OPERATIONS, Node, Value, walk
from fmu_models.shell.c_text import c_number, c_string, c_table

# Written out line by line, code runs fastest. Past this size it takes too long to compile.
MAX_UNROLLED = 3000


class Writer:
    """Collects the text of `model.c`. `scratch` is the first free index, and `end` the last + 1."""

    def __init__(self, references: Mapping[Node, int], scratch: int) -> None:
        self.references = references
        self.scratch = self.end = scratch
        self.parts: list[str] = []

    def add_function(self, name: str, targets: Targets) -> None:
        self._add(f"static void {name}(double *v)", self._body(name, targets, self.scratch))

    def add_checked_function(
        self, name: str, targets: Targets, checks: Sequence[tuple[Value, str]]
    ) -> None:
        """A function that returns the message of the first check that fails, or NULL."""
        verdicts = [(self.scratch + k, test) for k, (test, _) in enumerate(checks)]
        lines = self._body(name, [*targets, *verdicts], self.scratch + len(checks))
        if checks:
            messages = (c_string(message) for _, message in checks)
            self.parts.append(c_table("char *const", f"{name}_messages", messages, per_line=1))
            lines.append(f"for (int i = 0; i < {len(checks)}; i++)")
            lines.append(f"    if (v[{self.scratch} + i] == 0) return {name}_messages[i];")
        self._add(f"static const char *{name}(double *v)", [*lines, "return NULL;"])

    def _add(self, signature: str, lines: list[str]) -> None:
        self.parts.append(f"{signature} {{\n" + "".join(f"    {line}\n" for line in lines) + "}\n")

    def _body(self, name: str, targets: Targets, scratch: int) -> list[str]:
        nodes = [node for node in walk(value for _, value in targets) if node.operands]
        self.end = max(self.end, scratch)
        if len(nodes) + len(targets) <= MAX_UNROLLED:
            return self._unrolled(nodes, targets) or ["(void)v;"]
        loops = Loops(name, self.references, scratch)
        lines = loops.lines(nodes, targets)
        self.parts += loops.parts
        self.end = max(self.end, loops.next_free)
        return lines

    def _unrolled(self, nodes: list[Node], targets: Targets) -> list[str]:
        names = {node: f"t{k}" for k, node in enumerate(nodes)}

        def text(value: Value) -> str:
            if not isinstance(value, Node):
                return c_number(value)
            return names.get(value) or f"v[{self.references[value]}]"

        def formula(node: Node) -> str:
            return OPERATIONS[node.operation].c_format.format(*map(text, node.operands))

        lines = [f"const double {names[node]} = {formula(node)};" for node in nodes]
        return lines + [f"v[{index}] = {text(value)};" for index, value in targets]
