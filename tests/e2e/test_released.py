"""What an earlier release stored still opens. Sealed data has its test in tests/seal/."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
from onnx import numpy_helper

STORED = Path(__file__).parent / "checkpoint1"
RECIPE = ["--scheme", "trusted", "--optimizer", "adam", "--batch", "4", "--lr", "0.01"]


def weights(path):
    tensors = onnx.load(path).graph.initializer
    return np.concatenate([numpy_helper.to_array(tensor).ravel() for tensor in tensors])


def test_a_checkpoint_of_format_1_resumes(darknight, tmp_path):
    """That release wrote the checkpoint after two steps, and trained.onnx after four."""
    shutil.copy(STORED / "checkpoint", tmp_path)
    files = [STORED / "model.onnx", "--data", STORED / "data.npz", "-o", "out.onnx"]
    resuming = ["--checkpoint", "checkpoint", "--resume", "--report", "r.json"]
    darknight("train", *files, *RECIPE, "--steps", "4", *resuming, cwd=tmp_path)
    assert json.loads((tmp_path / "r.json").read_text())["resumed_after_step"] == 2
    wanted = weights(STORED / "trained.onnx")
    assert np.abs(wanted - weights(STORED / "model.onnx")).max() > 0.01
    np.testing.assert_allclose(weights(tmp_path / "out.onnx"), wanted, atol=1e-5)
