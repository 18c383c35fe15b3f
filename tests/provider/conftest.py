"""The provider of the build in DK_BUILD_DIR, in ONNX Runtime.

For a sanitized build, start pytest through scripts/with-sanitizers.sh.
"""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session", autouse=True)
def library():
    build = Path(__file__).resolve().parents[2] / os.environ.get("DK_BUILD_DIR", "build")
    path = build / "lib" / "libdarknight_provider.so"
    if not path.exists():
        pytest.fail(f"there is no {path}: run make provider, or set DK_BUILD_DIR")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DARKNIGHT_LIBRARY", str(path.with_name("libdarknight.so.0")))
        yield path
