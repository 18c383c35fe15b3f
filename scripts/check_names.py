"""Checks that only src/scheme/ asks which scheme it has, and that no dk_ type is defined twice."""

import argparse
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

COMMENT_OR_STRING = re.compile(
    r"""/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'""", re.S
)
DESCRIPTOR = re.compile(r"\bconst dk_scheme dk_scheme_(\w+) *=")
TYPE_DEFINITION = re.compile(
    r"""\b(?:struct|union|enum)\s+(dk_\w+)\s*\{
      | ^\}\s*(dk_\w+)\s*;
      | \btypedef\s+(?:struct|union|enum)\s*\w*\s*\{[^{}\n]*\}\s*(dk_\w+)\s*;
      | \btypedef\s+(?!(?:struct|union|enum)\s+(\w+)\s+\4\s*;)
        [\w\s*]*?(?:\(\s*\*\s*)?\b(dk_\w+)\s*(?:[;\[)]|\((?!\s*\*))""",
    re.M | re.X,
)
# Opaque handles that each GPU module fills in. No two modules are linked together.
ONE_IN_EACH_MODULE = {"dk_gpu", "dk_gpu_stream"}

# Expressions that tell one scheme from another: a pointer to a descriptor, its name and its id.
POINTER = r"(?:\b\w*scheme\b|\bdk_scheme_default\(\)|\bdk_schemes\[[^]]*\]|\bscheme->backward\b)"
IDENTITY = rf"{POINTER}(?:->(?:name|id)\b(?:\[\w+\])?)?(?!->|\w)"
PATH = r"[(*&]*[\w.>\[\]-]*?"
STRING_TEST = r"\b(?:str(?:n|case|ncase)?cmp|strstr|memcmp)\s*\((?:[^();]|\([^();]*\))*?"


def code_of(path: Path) -> str:
    """The file with its comments blanked."""

    def blank(found: re.Match[str]) -> str:
        return re.sub(r"[^\n]", " ", found[0]) if found[0][0] == "/" else found[0]

    return COMMENT_OR_STRING.sub(blank, path.read_text(encoding="utf-8"))


def line_of(found: re.Match[str]) -> int:
    return found.string.count("\n", 0, found.start()) + 1


def scheme_questions(names: list[str]) -> dict[str, str]:
    name = f"(?:{'|'.join(names)})"
    return {
        r'#\s*include\s*["<](?:[^">]*/)?schemes\.h[">]': "includes scheme/schemes.h",
        rf"\bdk_scheme_{name}\b": "names a scheme's descriptor",
        r'\bdk_scheme_find\s*\(\s*"|\bdk_schemes\[\s*\d': "picks a fixed scheme",
        rf"{IDENTITY}\s*[=!]=(?!\s*NULL\b)|[=!]=\s*{PATH}{IDENTITY}": "compares a scheme",
        rf"{POINTER}->id\s*[<>]|\s[<>]=?\s*{PATH}{POINTER}->id\b": "compares a scheme's id",
        rf"\bswitch\s*\({PATH}{IDENTITY}": "switches on a scheme",
        rf'{STRING_TEST}(?:{POINTER}->name\b|"{name}")': "compares a scheme's name",
    }


def scheme_violations(sources: dict[Path, str], folder: Path) -> Iterator[str]:
    inside = {path for path in sources if path.is_relative_to(folder)}
    names = [name for path in inside for name in DESCRIPTOR.findall(sources[path])]
    if not names:
        yield f"{folder}: found no scheme's descriptor"
        return
    for path in sorted(sources.keys() - inside):
        for pattern, fault in scheme_questions(names).items():
            for found in re.finditer(pattern, sources[path]):
                yield f"{path}:{line_of(found)}: {fault}; read or add a field of dk_scheme instead"


def type_violations(sources: dict[Path, str]) -> Iterator[str]:
    places: dict[str, dict[Path, int]] = defaultdict(dict)
    for path, code in sources.items():
        for found in TYPE_DEFINITION.finditer(code):
            for name in filter(None, found.groups()):
                places[name].setdefault(path, line_of(found))
    for name, lines in sorted(places.items()):
        if len(lines) > 1 and name not in ONE_IN_EACH_MODULE:
            yield f"{name} is defined in " + " and ".join(f"{p}:{n}" for p, n in lines.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="the folder that holds src/ and include/")
    root = parser.parse_args().root
    paths = [path for top in ("include", "src") for path in sorted((root / top).rglob("*.[ch]"))]
    sources = {path: code_of(path) for path in paths}
    faults = [*scheme_violations(sources, root / "src" / "scheme"), *type_violations(sources)]
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
