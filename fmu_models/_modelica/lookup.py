"""Finding classes and constants by name, and what a class inherits."""

import functools
import re
from collections.abc import Iterator

from fmu_models._modelica.bundled import LIBRARIES
from fmu_models._modelica.faults import Fault, OutsideSubset, listing, located, unsupported
from fmu_models._modelica.parsing import parse
from fmu_models._modelica.syntax import Class
from neuralpi.common.errors import InputError, suggestion

PRIMITIVES = {name: Class(name, "type", "") for name in ("Real", "Integer", "Boolean", "String")}

Found = tuple[Class, str]
"""A class, and the name of a class or component that it has."""


@functools.cache
def library(name: str) -> Class:
    return parse(LIBRARIES[name].read_text(encoding="utf-8"), LIBRARIES[name].name)


def find_model(root: Class, name: str) -> Class:
    """The model of that name. The packages around it may be left out where that is unambiguous."""
    models = dict(_models(root, ""))
    matches = [name] if name in models else [n for n in models if n.endswith(f".{name}")]
    if len(matches) == 1:
        return models[matches[0]]
    if not models:
        raise InputError(f"{root.place}: holds no model that can be built. Check the file.")
    raise InputError(
        f"{root.place}: '{name}' does not name one complete model. "
        f"Choose among {listing(matches or list(models))}.{suggestion(name, models)}"
    )


def main_models(root: Class) -> list[str]:
    """Those that no other model of the file extends, or holds as a component."""
    models = dict(_models(root, ""))
    used = {
        name.rpartition(".")[2]
        for model in models.values()
        for name in (
            *(x.name for x in model.bases),
            *(x.type_name for x in model.declarations.values()),
        )
    }
    return [name for name, model in models.items() if model.name not in used]


def full_name(named: Class) -> str:
    around = full_name(named.parent) if named.parent else ""
    return f"{around}.{named.name}" if around else named.name


def _models(owner: Class, prefix: str) -> Iterator[tuple[str, Class]]:
    for name, member in owner.classes.items():
        if member.kind in ("model", "block", "class") and not member.partial:
            yield prefix + name, member
        yield from _models(member, f"{prefix}{name}.")


def check_usable(checked: Class) -> None:
    for place, construct in checked.refusals:
        with located(place):
            raise unsupported(construct)


class Lookup:
    """Name lookup for one build."""

    def __init__(self) -> None:
        self._bases: dict[Class, list[Class]] = {}
        self._extending: list[Class] = []

    def bases(self, owner: Class) -> list[Class]:
        if owner not in self._bases:
            self._bases[owner] = []  # the name of a base is not looked up among inherited names
            self._extending.append(owner)
            found = []
            for base in owner.bases:
                with located(base.place):
                    found.append(self.find_class(base.name, owner))
                    if found[-1] in self._extending:
                        raise Fault(f"'{owner.name}' extends itself. Remove the circle.")
                    if found[-1].kind == "package" and base.modification.children:
                        raise unsupported("a package with modifiers")
                    self.bases(found[-1])
            self._bases[self._extending.pop()] = found
        return self._bases[owner]

    def declarer(self, owner: Class, name: str) -> Class | None:
        """The class that declares a member of `owner`: itself, or one that it extends."""
        if name in owner.classes or name in owner.declarations:
            return owner
        return next(filter(None, (self.declarer(base, name) for base in self.bases(owner))), None)

    def find(self, name: str, start: Class, is_global: bool = False) -> Found | None:
        """Look up the first part of a name, from `start` outwards."""
        owner = start
        while owner.parent is not None:
            if not is_global and (found := self._find_within(name, owner)):
                return found
            owner = owner.parent
        if name in owner.classes:
            return owner, name
        return (library(name), name) if name in LIBRARIES else None

    def _find_within(self, name: str, owner: Class) -> Found | None:
        if self.declarer(owner, name):
            return owner, name
        if name in owner.imports:
            return self._find_path("." + owner.imports[name], owner)
        packages = (self.find_class("." + path, owner) for path in owner.wildcard_imports)
        return next(((package, name) for package in packages if self.declarer(package, name)), None)

    def as_class(self, found: Found) -> Class | None:
        declarer = self.declarer(*found)
        return declarer.classes.get(found[1]) if declarer else None

    def names_a_class(self, name: str, start: Class) -> bool:
        found = self.find(name, start)
        return bool(found and self.as_class(found))

    def member(self, owner: Class, name: str, path: str) -> Found:
        if self.declarer(owner, name):
            return owner, name
        check_usable(owner)
        if owner.place.startswith(LIBRARIES["Modelica"].name):
            raise unsupported(f"'{path}', of the Modelica Standard Library,")
        raise unknown_name(path, name, owner)

    def _find_path(self, path: str, start: Class) -> Found:
        first, *rest = re.findall(r"'[^']*'|[^.]+", path)
        found = self.find(first, start, path.startswith("."))
        if not found:
            raise unknown_name(path, first, start)
        for name in rest:
            found = self.member(self._class_or_fault(found, path), name, path.lstrip("."))
        return found

    def _class_or_fault(self, found: Found, path: str) -> Class:
        if result := self.as_class(found):
            return result
        raise Fault(f"'{path}' is not a class or a function. Check the name.")

    def find_class(self, path: str, start: Class) -> Class:
        return PRIMITIVES.get(path) or self._class_or_fault(self._find_path(path, start), path)


def unknown_name(path: str, name: str, owner: Class) -> Fault:
    near = [*owner.declarations, *owner.classes, *(owner.parent.classes if owner.parent else ())]
    hint = suggestion(name, near)
    kind = OutsideSubset if path.startswith(f"{name}.") and not hint else Fault  # of a library
    return kind(f"'{path}' is not declared. Declare it in this file.{hint}")
