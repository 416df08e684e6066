"""Fails if files of the crate import each other in a circle, or if its top-level modules do. `make lint` runs it.

A name that a `mod.rs` only passes on counts as an import of the file that defines it.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]
Graph = dict[Module, set[Module]]

SOURCE = Path(__file__).resolve().parent.parent / "src"
USE = re.compile(r"^\s*(pub(?:\(\w+\))? )?use ([^;]+);", re.MULTILINE)


def module_of(file: Path) -> Module:
    parts = file.relative_to(SOURCE).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


def expand(tree: str) -> Iterator[Module]:
    """`a::{b, c::d}` gives `a::b` and `a::c::d`."""
    prefixes, path = [""], ""
    for token in re.split(r"([{},])", re.sub(r" as \w+|\s", "", tree) + ","):
        if token == "{":
            prefixes.append(prefixes[-1] + path)
        elif token in (",", "}") and path:
            yield tuple((prefixes[-1] + path).removesuffix("::self").split("::"))
        if token == "}":
            prefixes.pop()
        path = "" if token in ("{", "}", ",") else token


class Crate:
    def __init__(self) -> None:
        files = (file for file in sorted(SOURCE.rglob("*.rs")) if file.name != "main.rs")
        self.code = {module_of(file): re.sub(r"//.*", "", file.read_text().split("#[cfg(test)]")[0]) for file in files}
        self.passed_on = {
            (*module, path[-1]): self.absolute(module, path)
            for module, code in self.code.items()
            for public, tree in USE.findall(code)
            for path in expand(tree)
            if public
        }

    def absolute(self, module: Module, path: Module) -> Module:
        """Empty for a path outside the crate."""
        if path[0] == "crate":
            return path[1:]
        if path[0] == "super":
            return self.absolute(module[:-1], path[1:]) or module[:-1] + path[1:]
        return module + path if (*module, path[0]) in self.code else ()

    def definer(self, path: Module) -> Module:
        length = max(length for length in range(len(path) + 1) if path[:length] in self.code)
        origin = self.passed_on.get(path[: length + 1])
        return self.definer(origin) if origin else path[:length]

    def imports(self, module: Module) -> set[Module]:
        code = self.code[module]
        paths = [path for public, tree in USE.findall(code) if not public for path in expand(tree)]
        paths += [tuple(path.split("::")) for path in re.findall(r"\b\w+(?:::\w+)+", USE.sub("", code))]
        return {self.definer(self.absolute(module, path)) for path in paths} - {module, ()}


def circle(graph: Graph) -> str | None:
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " -> ".join("::".join(module) for module in reversed(error.args[1]))
    return None


def main() -> None:
    crate = Crate()
    files = {module: crate.imports(module) for module in crate.code}
    folders: Graph = {}
    for module, imported in files.items():
        folders.setdefault(module[:1], set()).update({other[:1] for other in imported} - {module[:1]})
    if found := circle(files) or circle(folders):
        sys.exit(f"These import each other in a circle: {found}")


if __name__ == "__main__":
    main()
