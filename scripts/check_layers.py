"""Checks that each folder of src/ includes only from itself and the layers before it."""

import argparse
import re
import sys
from collections.abc import Iterator
from pathlib import Path

LAYERS = """base model ops scheme wire seal worker offload linear infer train
            ranks data audit serve cli""".split()
TRUSTED = {"scheme", "offload", "linear", "infer", "train"}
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    sys.exit("\n".join(violations(parser.parse_args().root)) or None)


if __name__ == "__main__":
    main()
