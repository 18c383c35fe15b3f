"""Inputs that float32 cannot hold, and outputs that overflow, never pass without a word."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx_builder import OFFLOADED, TRUSTED, Net

from bench.server import INFER, running_server

KEYS = Path(__file__).resolve().parents[1] / "seal" / "format1"
LOSS = "float32, in which models are computed"
NOT_FINITE = "holds NaN or infinity"
RANDOM = np.random.default_rng(0)


def changed(array, where, values):
    array[where] = values
    return array


def noise(*shape):
    return RANDOM.normal(size=shape)


STARTS = RANDOM.uniform(1.6e9, 1.7e9, 50)
SPOILT = {
    "offset": 1e9 + noise(6, 8),
    "one sample": 1e8 + noise(1, 300),
    "two samples of one feature": 1e9 + noise(2, 1),
    "a lone timestamp": np.array([[1.7e9 + 12.5, 0.3, 0.2]]),
    "one column": changed(noise(200, 300), np.s_[:, 7], 1.7e9 + 60 * noise(200)),
    "missing values": changed(1.7e9 + 60 * noise(200, 1), np.s_[::10], 0),
    "one row": changed(noise(1000, 20), 777, 1e8 + noise(20)),
    "one channel": changed(noise(1, 3, 4000), np.s_[:, 1], 1e6 + noise(4000)),
    "start and end": np.stack([STARTS, STARTS + 30 * RANDOM.random(50), noise(50)], 1),
    "too small": 1e-60 * noise(4, 8),
    "Fortran order": np.asfortranarray(changed(noise(50, 9), np.s_[:, 7], 1e9 + noise(50)), ">f8"),
}
ORDINARY = {
    "normal": noise(20000, 10),
    "two images": RANDOM.random((2, 150000)),
    "one sample": noise(1, 3),
    "kelvin": 290 + 10 * noise(500, 30),
    "levels": RANDOM.integers(0, 3, (100, 50)) / 255,
    "wide range": np.exp(8 * noise(100, 20)),
    "smooth": np.sin(np.linspace(0, 7, 100000))[None],
    "sorted": np.linspace(0, 1, 100000)[:, None],
    "rounding noise": np.array([[0.1 + 0.2, 0.3], [0.3, 0.1 + 0.2]]),
    "integers": RANDOM.integers(-(2**24) + 1, 2**24, (50, 4)),
}


def messages(darknight, mirror, folder, array):
    np.save(folder / "x.npy", array)
    np.savez(folder / "x.npz", x=array)
    model = mirror(*array.shape[1:])
    return [
        darknight("infer", model, folder / name, *TRUSTED, "-o", folder / "y.npy").stderr
        for name in ("x.npy", "x.npz")
    ]


@pytest.mark.parametrize("name", SPOILT)
def test_lost_differences_get_one_notice(darknight, mirror, tmp_path, name):
    assert [text.count(LOSS) for text in messages(darknight, mirror, tmp_path, SPOILT[name])] == [
        1,
        1,
    ]


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_data_gets_none(darknight, mirror, tmp_path, name):
    assert LOSS not in "".join(messages(darknight, mirror, tmp_path, ORDINARY[name]))


def save_dense(path, weights):
    net = Net(["batch", len(weights)])
    net.MatMul(net.x, weights)
    onnx.save(net.model(), path)
    return path


def seal(darknight, array, sealed):
    keys = ["--to", KEYS / "trusted.pub", "--seal-key", KEYS / "owner.key"]
    return darknight("seal", array, *keys, "-o", sealed).stderr


def test_large_integers_data_sets_and_sealing_get_it_too(darknight, tmp_path):
    model = save_dense(tmp_path / "model.onnx", noise(8, 2) * 1e-9)
    np.save(tmp_path / "x.npy", changed(np.ones((500, 8), "i4"), (333, 5), 2**24 + 1))
    assert (
        "past 2^24 in sample 333" in darknight("infer", model, tmp_path / "x.npy", *TRUSTED).stderr
    )
    assert LOSS in seal(darknight, tmp_path / "x.npy", tmp_path / "x.sealed")
    for x, told in ((SPOILT["offset"], True), (noise(6, 8), False)):
        np.savez(tmp_path / "data.npz", x=x, y=np.arange(6) % 2)
        flags = ["--data", tmp_path / "data.npz", "-o", tmp_path / "out.onnx", "--steps", 1]
        result = darknight("train", model, *flags, "--lr", 1e-20, *TRUSTED)
        assert (f"data.npz: {LOSS}" in result.stderr) == told


def test_a_server_warns_its_client(bin_dir, tmp_path):
    model = save_dense(tmp_path / "model.onnx", 100 * noise(8, 2))
    with running_server(bin_dir, model, tmp_path, *TRUSTED) as server:

        def warning(x):
            tensor = {"name": "x", "datatype": "FP32", "shape": x.shape, "data": x.tolist()}
            answer = server.ask(INFER, (json.dumps({"inputs": [tensor]}).encode(), {}))
            return answer.json().get("parameters", {}).get("warning")

        assert warning(noise(6, 8)) is None
        assert LOSS in warning(SPOILT["offset"])
        assert NOT_FINITE in warning(np.full((1, 8), 2.0**127))


@pytest.fixture
def overflow(tmp_path):
    """Sample 3 of 40 overflows, and the same samples without that."""
    x = noise(40, 8).astype("f4")
    np.save(tmp_path / "good.npy", x)
    np.save(tmp_path / "x.npy", changed(x, 3, 1e30))
    np.savez(tmp_path / "x.npz", x=x)
    return save_dense(tmp_path / "model.onnx", 1e20 * noise(8, 4))


@pytest.mark.parametrize("name", ["x.npy", "x.npz"])
@pytest.mark.parametrize("flags", [TRUSTED, OFFLOADED])
def test_an_overflow_gets_no_class(darknight, tmp_path, overflow, name, flags):
    flags = [name, *flags, "-o", "y.npy"]
    result = darknight("infer", overflow, *flags, "--top", 1, cwd=tmp_path, expect=1)
    assert f"{NOT_FINITE} for 1 of 40 samples, first for {name}[3]" in result.stderr
    names = [line.split("\t")[0] for line in result.stdout.splitlines()]
    assert names == [f"{name}[{i}]" for i in range(40) if i != 3]
    assert not (tmp_path / "y.npy").exists()

    assert NOT_FINITE in darknight("infer", overflow, *flags, cwd=tmp_path).stderr
    assert list(np.flatnonzero(~np.isfinite(np.load(tmp_path / "y.npy")).all(1))) == [3]


def test_workers_see_no_sign_of_an_overflow(darknight, tmp_path, overflow):
    def seen(name, status):
        record = tmp_path / f"seen-{name}"
        darknight("infer", overflow, tmp_path / name, *OFFLOADED, "--record", record, expect=status)
        return {p.relative_to(record): p.stat().st_size for p in record.rglob("*") if p.is_file()}

    assert seen("x.npy", 1) == seen("good.npy", 0) != {}


def test_minus_infinity_only_rules_a_class_out(darknight, tmp_path):
    net = Net(["batch", 3])
    net.Log(net.x)
    onnx.save(net.model(), tmp_path / "model.onnx")
    np.save(tmp_path / "x.npy", np.array([[0, 1, 3], [0, 0, 0]]))
    result = darknight("infer", "model.onnx", "x.npy", *TRUSTED, cwd=tmp_path, expect=1)
    assert result.stdout == "x.npy[0]\t2\t0.7500\n"


@pytest.mark.parametrize("name", ["x.npy", "good.npy"])
def test_only_the_owner_hears_of_a_sealed_overflow(darknight, tmp_path, overflow, name):
    sealed, result = tmp_path / "x.sealed", tmp_path / "y.sealed"
    seal(darknight, tmp_path / name, sealed)
    flags = ["--seal-key", KEYS / "trusted.key", "-o", result, *TRUSTED]
    assert NOT_FINITE not in darknight("infer", overflow, sealed, *flags).stderr
    flags = ["--seal-key", KEYS / "owner.key", "--from", sealed, "-o", tmp_path / "y.npy"]
    assert (NOT_FINITE in darknight("unseal", result, *flags).stderr) == (name == "x.npy")
