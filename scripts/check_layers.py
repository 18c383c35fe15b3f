"""Checks that each folder of src/ includes only from itself and the layers before it, and that no
modules include each other in a cycle."""

import argparse
import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

LAYERS = """base ops model scheme wire seal worker offload linear infer provider train
            ranks data audit serve cli""".split()
TRUSTED = {"scheme", "offload", "linear", "infer", "provider", "train"}
INCLUDE = re.compile(r'\s*#\s*include\s*["<]([^">]+)[">]')


def may_include(layer: str, header: str) -> bool:
    parts = header.split("/")
    if ".." in parts:
        return False
    other = parts[0]
    if other not in LAYERS:
        return True
    apart = "worker" in (layer, other) and bool({layer, other} & TRUSTED)
    return LAYERS.index(other) <= LAYERS.index(layer) and not apart


def violations(root: Path) -> Iterator[str]:
    for path in sorted(root.rglob("*.[ch]")):
        layer = path.relative_to(root).parts[0]
        if layer not in LAYERS:
            yield f"{path}: {layer} is not a layer; add it to {Path(__file__).name}"
            continue
        for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1):
            found = INCLUDE.match(line)
            if found and not may_include(layer, found[1]):
                yield f"{path}:{number}: {layer}/ may not include {found[1]}"


def module_of(path: str) -> str:
    """A source file and its header are one module: "ops/direct" for ops/direct.simd.c."""
    return path.partition(".")[0]


def includes_of(root: Path, path: Path) -> Iterator[str]:
    for line in path.read_text(encoding="utf-8").splitlines():
        found = INCLUDE.match(line)
        if found and (root / found[1]).exists():
            yield module_of(found[1])


def module_graph(root: Path) -> dict[str, set[str]]:
    """A header with no source of its own counts as part of each file that includes it."""
    direct: dict[str, set[str]] = {}
    for path in root.rglob("*.[ch]"):
        module = module_of(path.relative_to(root).as_posix())
        direct.setdefault(module, set()).update(includes_of(root, path))
    modules = {module_of(path.relative_to(root).as_posix()) for path in root.rglob("*.c")}
    graph = {}
    for module in sorted(modules):
        reached, waiting = {module}, set(direct[module])
        while waiting:
            reached.add(header := waiting.pop())
            waiting |= set() if header in modules else direct.get(header, set()) - reached
        graph[module] = reached & modules - {module}
    return graph


def cycles(root: Path) -> Iterator[str]:
    graph = {module: sorted(used) for module, used in module_graph(root).items()}
    while True:
        try:
            graphlib.TopologicalSorter(graph).prepare()
            return
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            yield f"include cycle: {' -> '.join(cycle)}"
            graph[cycle[0]].remove(cycle[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    root = parser.parse_args().root
    sys.exit("\n".join([*violations(root), *cycles(root)]) or None)


if __name__ == "__main__":
    main()
