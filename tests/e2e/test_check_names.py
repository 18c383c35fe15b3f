"""The lint that keeps scheme comparisons in src/scheme/, and type names unique, can fail."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "check_names.py"
QUESTIONS = [
    '#include "scheme/schemes.h"',
    "policy.scheme = &dk_scheme_novel;",
    'dk_scheme_find("novel", &wanted);',
    "if (policy->scheme == wanted)",
    "if (wanted !=\n options->policy.scheme)",
    "if (wanted == dk_scheme_default())",
    "if (wanted == dk_schemes[i])",
    "if (policy->scheme->id == 2)",
    "if (2 < policy->scheme->id)",
    "if (scheme->name[0] == 'n')",
    "switch (layer->policy.scheme->id) {",
    "if (!strcmp(wanted(), policy->scheme->name))",
    'if (strcmp(name, "novel") == 0)',
]
TYPES = [
    "struct dk_thing {\n    int a;\n};",
    "typedef struct {\n    int a;\n} dk_thing;",
    "typedef enum { A, B } dk_thing;",
    "typedef const char *dk_thing;",
    "typedef struct other dk_thing;",
    "typedef dk_status dk_thing(void *user);",
    "typedef dk_status (*dk_thing)(void *user);",
]
HARMLESS = """
/* scheme == &dk_scheme_novel */
typedef struct dk_thing dk_thing;
typedef dk_thing *dk_other(dk_thing *thing);
if (scheme->numbers == DK_NUMBERS_FLOAT && scheme != NULL && n == scheme->shares(policy, 1))
    printf("%s", scheme->name);
if (theirs->scheme->strength < ours->scheme->strength && dk_scheme_find(name, &scheme) == DK_OK)
"""


@pytest.fixture
def check(tmp_path):
    def run(code, layer="infer"):
        files = {
            "scheme/novel.c": "const dk_scheme dk_scheme_novel = {0};",
            "base/thing.h": "typedef struct dk_thing {\n    int a;\n} dk_thing;",
            f"{layer}/code.c": code,
        }
        for name, text in files.items():
            (tmp_path / "src" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "src" / name).write_text(text)
        result = subprocess.run([sys.executable, SCRIPT, tmp_path], capture_output=True, text=True)
        assert bool(result.returncode) == bool(result.stderr)
        return result.stderr

    return run


@pytest.mark.parametrize("code", QUESTIONS)
def test_only_the_scheme_folder_may_ask(check, code):
    assert not check(code, "scheme")
    assert "infer/code.c:1: " in check(code)


@pytest.mark.parametrize("code", TYPES)
def test_a_type_is_defined_once(check, code):
    assert "dk_thing is defined in" in check(code)


def test_reading_a_descriptor_is_allowed(check):
    assert not check(HARMLESS)
