"""The lint that keeps includes in order."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "check_layers.py"


@pytest.mark.parametrize(
    ("includes", "message"),
    [
        ({"a.c": "b", "b.c": "a"}, "include cycle: base/a -> base/b -> base/a"),
        ({"a.simd.c": "via", "via.h": "b", "b.c": "b", "b.h": "a"}, "include cycle"),
        ({"a.c": "private", "private.h": "a", "b.c": "a"}, ""),
        ({"a.c": "../ops/c"}, "may not include"),
    ],
)
def test_cycles_and_layers(tmp_path, includes, message):
    (tmp_path / "base").mkdir()
    for name in ("a.h", "b.h"):
        (tmp_path / "base" / name).touch()
    for name, header in includes.items():
        (tmp_path / "base" / name).write_text(f'#include "base/{header}.h"\n')
    result = subprocess.run(
        [sys.executable, SCRIPT, tmp_path], capture_output=True, text=True, check=False
    )
    assert result.returncode == bool(message)
    assert message in result.stderr
