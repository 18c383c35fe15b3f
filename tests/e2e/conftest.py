"""Fixtures that run the built programs as a user would."""

import os
import subprocess
from pathlib import Path

import numpy as np
import onnx
import pytest

TIMEOUT_SECONDS = 300


@pytest.fixture(scope="session")
def bin_dir():
    default = Path(__file__).resolve().parents[2] / "build" / "bin"
    folder = Path(os.environ.get("DK_BIN_DIR", default)).resolve()
    if not (folder / "darknight").is_file():
        pytest.fail(f"{folder} holds no darknight: run make, or set DK_BIN_DIR")
    return folder


@pytest.fixture(scope="session", autouse=True)
def working_pocl(bin_dir):
    """Built only beside a PoCL that needs it; see tests/worker/pocl/."""
    driver = bin_dir.parent / "lib" / "libpocl_any_cpu.so"
    if driver.exists():
        os.environ.setdefault("OCL_ICD_VENDORS", str(driver))


@pytest.fixture(scope="session")
def darknight(bin_dir):
    """Runs darknight and asserts its exit code.

    `env` adds to the environment; other keywords go to subprocess.run.
    """

    def run(*args, expect=0, env=None, **options):
        defaults = {
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
            "timeout": TIMEOUT_SECONDS,
        }
        result = subprocess.run(
            [bin_dir / "darknight", *map(str, args)],
            env={**os.environ, **(env or {})},
            stdin=subprocess.DEVNULL,
            encoding="utf-8",
            check=False,
            **{**defaults, **options},
        )
        assert result.returncode == expect, result.stderr
        # A sanitizer exits with 1, as bad input does.
        for report in ("Sanitizer", "runtime error:"):
            assert report not in (result.stderr or ""), result.stderr
        return result

    return run


@pytest.fixture
def mirror(tmp_path_factory):
    """Makes a model whose output is its flattened input, to show what a model is given."""

    def make(*sample_shape, **metadata):
        x = onnx.helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, ["n", *sample_shape])
        y = onnx.helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, ["n", None])
        flatten = onnx.helper.make_node("Flatten", ["x"], ["y"])
        graph = onnx.helper.make_graph([flatten], "mirror", [x], [y])
        model = onnx.helper.make_model(graph, opset_imports=[onnx.helper.make_opsetid("", 13)])
        onnx.helper.set_model_props(model, {f"darknight.{k}": v for k, v in metadata.items()})
        path = tmp_path_factory.mktemp("model") / "mirror.onnx"
        onnx.save(model, path)
        return path

    return make


@pytest.fixture
def infer_alone(darknight, tmp_path_factory):
    """The output of `infer` without workers."""

    def run(*args, **options):
        path = tmp_path_factory.mktemp("output") / "out.npy"
        darknight("infer", *args, "--scheme", "trusted", "-o", path, **options)
        return np.load(path)

    return run


@pytest.fixture
def refusal(darknight, tmp_path_factory):
    """The last message of an `infer` that must fail and leave an earlier output as it was."""

    def run(*args, expect=1, **options):
        path = tmp_path_factory.mktemp("output") / "out.npy"
        path.write_text("earlier")
        result = darknight(
            "infer", "--scheme", "trusted", "-o", path, *args, expect=expect, **options
        )
        assert list(path.parent.iterdir()) == [path]
        assert path.read_text() == "earlier"
        return result.stderr.splitlines()[-1]

    return run
