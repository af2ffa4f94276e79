"""Fails if a module of the given crates uses one that uses it. Re-exports are followed; methods are not."""

import graphlib
import re
import sys
from pathlib import Path

Names = tuple[str, ...]

NOT_CODE = re.compile(r"""'\\?"'|"(?:\\.|[^"\\\n])*"|//.*|#\[cfg\(test\)]\s*mod \w+ \{[\s\S]*""")
USE = re.compile(r"(pub\S* )?\buse ([\w\s:{},*]+);")


def flatten(tree: str) -> list[Names]:
    """Turns `a::{self, b::{c, d}}` into its three paths."""
    tree = re.sub(r"\s", "", re.sub(r" as \w+", "", tree))
    while group := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        paths = ",".join(group[1] + item for item in group[2].split(",") if item)
        tree = tree[: group.start()] + paths + tree[group.end() :]
    return [tuple(path.removesuffix("::self").split("::")) for path in tree.split(",")]


class Crate:
    def __init__(self, folder: Path) -> None:
        self.code: dict[Names, str] = {}
        self.imports: dict[Names, dict[str, Names]] = {}
        self.private_imports: dict[Names, list[Names]] = {}
        for file in folder.rglob("*.rs"):
            parts = file.relative_to(folder).with_suffix("").parts
            module = parts[:-1] if parts[-1] in ("mod", "lib", "main") else parts
            text = NOT_CODE.sub("", file.read_text())
            found = [(is_public, path) for is_public, tree in USE.findall(text) for path in flatten(tree)]
            self.imports[module] = {path[-1]: path for _, path in found}
            self.private_imports[module] = [path for is_public, path in found if not is_public]
            self.code[module] = USE.sub("", text)

    def home(self, module: Names, path: Names, is_inside: bool = False) -> Names | None:
        """The module that defines what `path` names, seen from `module`; None for another crate's."""
        if not path:
            return None
        first, rest = path[0], path[1:]
        step = {"crate": (), "super": module[:-1], "self": module}.get(first, (*module, first))
        if step in self.code:
            return self.home(step, rest, True)
        imported = self.imports[module].get(first)
        if imported and imported[0] != first:
            return self.home(module, imported + rest)
        return module if is_inside else None

    def uses(self, module: Names) -> set[Names]:
        paths = [tuple(path.split("::")) for path in re.findall(r"\w+(?:::\w+)*", self.code[module])]
        homes = (self.home(module, path) for path in paths + self.private_imports[module])
        return {home for home in homes if home is not None and home != module}


for folder in sys.argv[1:]:
    crate = Crate(Path(folder))
    if not crate.code:
        sys.exit(f"{folder} holds no Rust source")
    try:
        graphlib.TopologicalSorter({module: crate.uses(module) for module in crate.code}).prepare()
    except graphlib.CycleError as error:
        loop = " -> ".join("::".join(module) or "crate" for module in reversed(error.args[1]))
        sys.exit(f"{folder} has a loop of imports: {loop}")
