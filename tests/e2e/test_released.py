"""What an earlier release stored, sent or named still works. tests/seal/ has more sealed files."""

import json
import shutil
from pathlib import Path

import conversation as wire
import numpy as np
import onnx
import pytest
from onnx import numpy_helper
from public_names import public_names

from bench.reference import Reference
from bench.workers import KeyPair, listening_worker

ROOT = Path(__file__).resolve().parents[2]
STORED, RELEASE = ROOT / "tests/e2e/checkpoint1", ROOT / "tests/e2e/release1"
SEAL_KEYS = ROOT / "tests/seal/format1"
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


def test_sealed_data_and_a_sealed_checkpoint_resume(darknight, tmp_path):
    shutil.copy(RELEASE / "checkpoint.sealed", tmp_path)
    files = [STORED / "model.onnx", "--data", RELEASE / "data.sealed", "-o", "out.sealed"]
    resuming = ["--checkpoint", "checkpoint.sealed", "--resume", "--steps", "4"]
    key = ["--seal-key", SEAL_KEYS / "trusted.key"]
    assert (
        "after step 2" in darknight("train", *files, *RECIPE, *resuming, *key, cwd=tmp_path).stderr
    )
    owner = ["--from", SEAL_KEYS / "trusted.pub", "--seal-key", SEAL_KEYS / "owner.key"]
    for sealed, tolerance in ((tmp_path / "out.sealed", 1e-5), (RELEASE / "trained.sealed", 1e-6)):
        plain = tmp_path / f"{sealed.stem}.onnx"
        darknight("unseal", sealed, *owner, "-o", plain)
        np.testing.assert_allclose(weights(plain), weights(STORED / "trained.onnx"), atol=tolerance)


@pytest.mark.parametrize("name", ["open", "hidden", "public", "gaussian"])
def test_a_worker_answers_a_released_client_as_recorded(bin_dir, tmp_path, name):
    greeting, turns = wire.read_recording(RELEASE / f"{name}.wire")
    assert len(turns) >= 3
    key = KeyPair(Path(shutil.copy(RELEASE / "worker.key", tmp_path)), RELEASE / "worker.pub")
    with (
        listening_worker(bin_dir, key, RELEASE / "owner.pub") as worker,
        wire.connect(worker.address, RELEASE / "owner.key", tmp_path) as link,
    ):
        assert wire.read_message(link, wire.ANSWER)[:20] == greeting[:20]
        for request, recorded in turns:
            link.send(request)
            answer = wire.read_message(link, wire.ANSWER)
            assert answer[: wire.ANSWER] == recorded[: wire.ANSWER]
            if name in ("open", "gaussian"):
                now, then = (np.frombuffer(m[wire.ANSWER :], "<f4") for m in (answer, recorded))
                np.testing.assert_allclose(now, then, atol=1e-5 * np.abs(then).max(initial=0))
            else:
                assert answer == recorded


def test_a_client_asks_a_released_worker_as_recorded(darknight, tmp_path):
    """Only `open` sends the same bytes twice. tests/wire/ replays the other recordings."""
    greeting, turns = wire.read_recording(RELEASE / "open.wire")

    def replay(link):
        link.send(greeting)
        heard = []
        for (_, answer), request in zip(
            turns, iter(lambda: wire.read_message(link, wire.REQUEST), b""), strict=False
        ):
            heard.append(request)
            link.send(answer)
        return heard

    model, x = RELEASE / "dense.onnx", RELEASE / "x.npy"
    flags = ["--scheme", "open", "--accept-leak", "--offload", "all", "-o", tmp_path / "y.npy"]
    flags += ["--key", RELEASE / "owner.key", "--trust", RELEASE / "worker.pub"]
    with wire.stand_in_worker(RELEASE / "worker.key", tmp_path, replay) as (address, links):
        darknight("infer", model, x, *flags, "--worker", address)
    assert max(links, key=len) == [request for request, _ in turns]
    wanted = Reference(model).run(np.load(x))
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), wanted, atol=1e-5)


def test_public_names_only_grow(bin_dir):
    released = set((RELEASE / "names.txt").read_text().splitlines())
    assert {name.split()[0] for name in released} == set(
        "symbol python command report route".split()
    )
    assert not released - public_names(bin_dir, ROOT / "python")
