"""A test that skips for an unlisted reason must fail the run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("source", "allowed", "passes"),
    [
        ("def test(): pytest.skip('nvcc: none')", "", True),
        ("def test(): pytest.skip('landlock: none')", "", False),
        ("def test(): pytest.skip('landlock: none')", "seccomp landlock", True),
        ("@pytest.mark.skipif(True, reason='later')\ndef test(): pass", "", False),
        ("pytest.importorskip('absent_module')", "", False),
        ("def test(): pytest.xfail('later')", "", False),
    ],
)
def test_only_expected_skips_pass(tmp_path, source, allowed, passes):
    for name in ("conftest.py", "expected-skips.txt"):
        shutil.copy(Path(__file__).parents[1] / name, tmp_path)
    (tmp_path / "test_case.py").write_text(f"import pytest\n{source}\n")
    result = subprocess.run(
        [sys.executable, "-m", "pytest"],
        cwd=tmp_path,
        env={**os.environ, "DK_ALLOW_SKIPS": allowed, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert (result.returncode == 0) == passes, result.stdout
    assert ("unexpected skip" in result.stdout) != passes
