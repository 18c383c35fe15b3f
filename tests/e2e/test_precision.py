"""Results that rounding would spoil are recomputed or refused, never returned."""

import json
from functools import partial
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
import torch
import train_nets as nets
from onnx_builder import Net, reference
from torch import nn
from wild_nets import WildNet, errors

LIMIT = 1e-2
SETTINGS = ["--scheme exact -k 2", "--scheme slalom", "--scheme lattice"]


def units(net):
    sizes = np.logspace(-4, 4, 96)
    net.MatMul(net.x, net.weights(96, 40) / sizes[:, None])
    return net.random.normal(size=(6, 96)) * sizes


def outlier_channel(net):
    weights, x = net.weights(64, 48), net.random.normal(size=(3, 9, 64))
    weights[5] *= 1e-5
    x[..., 5] += 1e5
    net.MatMul(net.x, weights)
    return x


def zero_sum(net, *shape):
    weights = net.weights(*shape)
    return weights - weights.mean(axis=-1, keepdims=True)


def offset(net):
    net.Conv(net.x, zero_sum(net, 8, 4, 5))
    return net.random.normal(size=(3, 4, 60)) + 1000


def offset_in_the_channels_that_matter(net):
    weights = net.weights(32, 4, 5)
    weights[:2] = zero_sum(net, 2, 4, 5)
    mixing = net.weights(8, 32, 1) * np.where(np.arange(32) < 2, 1, 1e-5)[:, None]
    net.Conv(net.Conv(net.x, weights), mixing)
    return net.random.normal(size=(3, 4, 60)) + 1000


def offset_that_the_next_layer_removes(net):
    net.Conv(net.Conv(net.x, net.weights(8, 4, 1)), zero_sum(net, 8, 8, 3))
    return net.random.normal(size=(3, 4, 60)) + 2000


def offset_that_a_norm_removes(net):
    weights = net.weights(16, 16) / 4
    weights += (1 - weights.sum(axis=0)) / 16
    net.LayerNormalization(net.MatMul(net.x, weights), np.ones(16))
    return net.random.normal(size=(5, 3, 16)) + 2000


def offset_before_a_softmax(net):
    weights = net.weights(16, 16)
    net.Softmax(net.MatMul(net.x, weights + (1 - weights.sum(axis=0)) / 16))
    return net.random.normal(size=(5, 16)) + 2000


def no_data_pixel(net):
    x = net.random.normal(size=(3, 4, 16, 16))
    x[1, 2, 3, 3] = -99999
    hidden = net.Relu(net.Conv(net.x, net.weights(16, 4, 3, 3), net.weights(16), pads=[1] * 4))
    pooled = net.MaxPool(hidden, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    net.Add(net.Conv(pooled, net.weights(16, 4, 3, 3), pads=[1] * 4, group=4), pooled)
    return x[1:2]


def no_data_pixel_in_a_flat_image(net):
    x = np.ones((1, 16, 12, 12))
    x[0, 0, 0, 0] = -2500
    net.Conv(net.x, net.positive(4, 16, 3, 3))
    return x


def log_mel_spectrogram(net):
    time = np.arange(128)
    angles = 2 * np.pi * np.outer(np.arange(1, 33), time)[:, None] / 128
    parts = [net.Conv(net.x, wave(angles), strides=[128]) for wave in (np.cos, np.sin)]
    power = net.Add(*(net.Mul(part, part) for part in parts))
    net.Log(net.Conv(power, np.kron(np.eye(16), np.ones(2))[..., None]))
    return np.sin(np.arange(1024) * np.pi / 8) + 1e-4 * net.random.normal(size=(2, 1, 1024))


def long_product(net):
    net.MatMul(net.x, np.full((300_000, 2), 1e-3) * [1, 3])
    return np.ones((2, 300_000)) * [[1], [7]]


def denormal_inputs(net):
    net.MatMul(net.x, net.weights(64, 8) * 1e30)
    return net.random.normal(size=(4, 64)) * 1e-40


def tiny_weights(net):
    net.MatMul(net.x, net.weights(64, 8) * 1e-39)
    return net.random.normal(size=(4, 64)) * 1e30


def huge_weights(net):
    net.MatMul(net.x, net.weights(64, 8) * 1e36)
    return net.random.normal(size=(4, 64)) * 1e-30


BALANCED = [units, outlier_channel]
RECOMPUTED = [
    offset,
    offset_in_the_channels_that_matter,
    offset_that_the_next_layer_removes,
    offset_that_a_norm_removes,
    offset_before_a_softmax,
    no_data_pixel,
    no_data_pixel_in_a_flat_image,
    long_product,
    denormal_inputs,
    tiny_weights,
    huge_weights,
]


def build(case):
    net = Net(None, opset=17)
    x = case(net).astype(np.float32)
    net.shape = ["n", *x.shape[1:]]
    for index, node in enumerate(net.nodes):
        node.name = f"node{index}"
    return net.model(), x


@pytest.fixture
def offloaded(darknight, tmp_path):
    def run(model, x, flags="-k 2", expect=0, **options):
        onnx.save(model, tmp_path / "model.onnx")
        np.save(tmp_path / "x.npy", x)
        (tmp_path / "y.npy").unlink(missing_ok=True)
        words = f"infer model.onnx x.npy -o y.npy --report report.json --offload all {flags}"
        result = darknight(*words.split(), cwd=tmp_path, expect=expect, **options)
        if expect:
            assert not (tmp_path / "y.npy").exists()
            return result
        report = json.loads((tmp_path / "report.json").read_text())
        return SimpleNamespace(y=np.load(tmp_path / "y.npy"), report=report, stderr=result.stderr)

    return run


@pytest.mark.parametrize("flags", SETTINGS)
@pytest.mark.parametrize("case", [*BALANCED, *RECOMPUTED, log_mel_spectrogram])
def test_hard_inputs_give_the_right_answer(offloaded, case, flags):
    model, x = build(case)
    run = offloaded(model, x, flags)
    assert max(errors(run.y, reference(model, x))) < LIMIT / 2
    assert (run.report["recomputed_share"] > 0) == (case in RECOMPUTED)
    assert ("recomputes" in run.stderr) == (case in RECOMPUTED)


@pytest.mark.parametrize(
    "flags", ["--weights hidden", "--trusted-memory 64M", "--scheme gaussian -k 2 --sigma 300"]
)
@pytest.mark.parametrize("case", [units, offset, no_data_pixel, denormal_inputs])
def test_other_ways_of_rounding_are_guarded(offloaded, case, flags):
    model, x = build(case)
    assert max(errors(offloaded(model, x, flags).y, reference(model, x))) < LIMIT


def test_a_layer_in_tiles_is_balanced_and_recomputed_as_a_whole_one_is(offloaded):
    def wide(net):
        sizes = np.logspace(-3, 3, 2048)
        net.MatMul(net.x, zero_sum(net, 1600, 2048).T / sizes[:, None])
        return (net.random.normal(size=(2, 2048)) + [[0], [500]]) * sizes

    model, x = build(wide)
    tiled, whole = (offloaded(model, x, f"-k 1 {more}") for more in ("--trusted-memory 80M", ""))
    assert max(errors(tiled.y, reference(model, x))) < LIMIT / 2
    np.testing.assert_array_equal(tiled.y, whole.y)
    assert tiled.report["recomputed_share"] == 0.5


@pytest.mark.parametrize("case", [no_data_pixel, offset_that_the_next_layer_removes])
def test_a_hard_sample_changes_neither_the_traffic_nor_the_others(offloaded, case):
    model, hard = build(case)
    easy = np.random.default_rng(2).normal(size=(5, *hard.shape[1:])).astype(np.float32)
    mixed = np.concatenate([easy[:2], hard[:1], easy[3:]])
    usual, guarded = offloaded(model, easy), offloaded(model, mixed)
    assert usual.report["recomputed_share"] == 0 < guarded.report["recomputed_share"] <= 1 / 5
    assert guarded.report["bytes_to_workers"] == usual.report["bytes_to_workers"]
    np.testing.assert_array_equal(np.delete(guarded.y, 2, 0), np.delete(usual.y, 2, 0))
    assert max(errors(guarded.y[2], reference(model, mixed)[2])) < LIMIT / 2
    for flags, isa in (("--scheme slalom", "portable"), ("-k 3 --drill change:1", "avx2")):
        other = offloaded(model, mixed, flags, env={"DARKNIGHT_ISA": isa})
        np.testing.assert_array_equal(other.y, guarded.y)


@pytest.mark.parametrize(
    ("case", "node"), [(offset, "node0"), (offset_that_a_norm_removes, "node1")]
)
def test_imprecise_fail_names_the_node_and_keep_cures_it(offloaded, case, node):
    model, x = build(case)
    refusal = offloaded(model, x, "--imprecise fail", expect=1).stderr
    assert f"results of {node}" in refusal and "--keep" in refusal
    kept = offloaded(model, x, "--imprecise fail --keep node0")
    assert kept.report["bytes_to_workers"] == 0
    assert max(errors(kept.y, reference(model, x))) < LIMIT / 2


def test_keep_refuses_an_unknown_name(offloaded):
    assert "--keep node9 names no node" in offloaded(*build(offset), "--keep node9", 2).stderr


# The last has a row that is small by chance before a layer norm, and probes without inputs.
@pytest.mark.parametrize("seeds", [range(15), range(15, 30), (89, 1057, 1150)])
def test_wild_graphs_agree_with_float64(offloaded, seeds):
    judged = 0
    for seed in seeds:
        wild = WildNet(seed)
        model, x = wild.net.model(), wild.x.astype(np.float32)
        # Some draws are beyond float32 itself.
        if max(errors(reference(model, x), wild.value)) < LIMIT / 10:
            run = offloaded(model, x, SETTINGS[seed % len(SETTINGS)])
            assert max(errors(run.y, wild.value)) < LIMIT, (seed, wild.steps)
            judged += 1
    assert judged >= 0.8 * len(seeds)


def training_case(name):
    """Returns a network, and what to do to its data."""
    torch.manual_seed(0)
    channels = nets.SHAPE[0]
    first = nn.Conv2d(channels, 8, 3, stride=2)
    norm = nn.BatchNorm2d(8) if name == "offset before a batch norm" else nn.Identity()
    net = nn.Sequential(first, norm, nn.Tanh(), nn.Conv2d(8, 8, 3), *nets.pooled_head(8))
    sizes = np.logspace(-3, 3, channels, dtype=np.float32)[:, None, None]
    with torch.no_grad():
        if name == "units":
            first.weight /= torch.from_numpy(sizes)
        if name == "offset":
            first.weight -= first.weight.mean(dim=(2, 3), keepdim=True)
    return net, (lambda x: x * sizes) if name == "units" else (lambda x: x + 1000)


@pytest.mark.parametrize("weights", ["hidden", "public"])
@pytest.mark.parametrize("name", ["units", "offset", "offset before a batch norm"])
def test_a_training_step_on_hard_data_agrees_with_pytorch(darknight, tmp_path, name, weights):
    net, harden = training_case(name)
    nets.export(net, tmp_path / "model.onnx")
    x, y = nets.save_data(tmp_path / "data.npz", 16)
    np.savez(tmp_path / "data.npz", x=harden(x), y=y)
    judge, _ = nets.train(net, (harden(x), y), 16, optimizer=partial(torch.optim.SGD, lr=1))
    words = (
        "train model.onnx --data data.npz -o out.onnx --report report.json --batch 16 --lr 1 "
        f"--momentum 0 --no-shuffle --offload all --weights {weights}"
    ).split()
    if name != "units":
        refusal = darknight(*words, "--imprecise", "fail", cwd=tmp_path, expect=1)
        assert "rounding would spoil" in refusal.stderr and not (tmp_path / "out.onnx").exists()
    darknight(*words, cwd=tmp_path)
    trained, wanted, start = (
        nets.as_state(tmp_path / "out.onnx", net),
        *map(nets.state, (judge, net)),
    )
    for key in ("0.weight", "3.weight"):
        assert errors(trained[key] - start[key], wanted[key] - start[key])[1] < LIMIT, key
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["recomputed_share"] > 0) == (name != "units")
