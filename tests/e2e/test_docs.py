"""Links in the manual, and the pages that messages and comments name, lead somewhere."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / folder / "README.md" for folder in (".", "demo", "tests")]
PAGES += sorted(ROOT.glob("docs/*.md"))
SOURCE_FOLDERS = [
    *("bench", "cmake", "demo", "deploy", "examples", "include", "packaging"),
    *("python", "scripts", "src", "tests", "tools"),
]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ +(.*)", prose(page), flags=re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(start, link):
    path, _, anchor = link.partition("#")
    target = start.parent / path if path else start
    return target.exists() and (not anchor or anchor in anchors(target))


def test_links_in_the_manual():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page)))
    ]
    assert len(links) > len(PAGES)
    assert [f"{page.name}: {link}" for page, link in links if not leads_somewhere(page, link)] == []


def test_pages_named_in_the_source():
    files = [ROOT / "Makefile", ROOT / "CMakeLists.txt", ROOT / "pyproject.toml"]
    files += [file for folder in SOURCE_FOLDERS for file in (ROOT / folder).rglob("*")]
    names = [
        (file.relative_to(ROOT), name.decode())
        for file in files
        if file.is_file() and file.suffix not in (".pyc", ".so")
        for name in re.findall(rb"\bdocs/[\w-]+\.md(?:#[\w-]+)?", file.read_bytes())
    ]
    assert names
    top = ROOT / "README.md"
    assert [f"{file}: {name}" for file, name in names if not leads_somewhere(top, name)] == []
