"""Training with one worker: what it computes, and what the worker gets."""

import json

import numpy as np
import pytest
import train_nets as nets

# Of the smooth net. Gradients pass through all but the first on their way to the trained ones.
FROZEN = ["3.0", "5", "8"]
FREEZE = "--freeze " + ",".join(FROZEN)


@pytest.fixture
def fit(darknight, tmp_path):
    def run(flags, data="data.npz", expect=0):
        words = f"train model.onnx --data {data} -o out.onnx --report report.json --cache cache "
        words += f"--offload all --batch 16 --no-shuffle {flags}"
        run.stderr = darknight(*words.split(), cwd=tmp_path, expect=expect).stderr
        if not expect:
            run.error = nets.update_error(
                nets.as_state(tmp_path / "out.onnx", run.net), run.judge(), run.net
            )
            return json.loads((tmp_path / "report.json").read_text())
        return None

    run.net = nets.make("smooth")
    nets.export(run.net, tmp_path / "model.onnx")
    data = nets.save_data(tmp_path / "data.npz", 39)
    run.judge = lambda: nets.train(run.net, data, 16)[0]
    return run


def freeze(net):
    for name in FROZEN:
        net.get_submodule(name).requires_grad_(False)
    return [net.get_submodule(name).weight.numel() for name in FROZEN]


def test_one_worker_gets_the_frozen_layers_in_both_directions(fit, tmp_path):
    sizes = freeze(fit.net)
    report = fit(f"--workers 1 {FREEZE}")
    assert fit.error < 2e-3
    assert (report["scheme"], report["weights"]) == ("lattice", "frozen-public")
    assert "only shapes and the frozen weights" in report["exposure"]
    assert report["exposure"] in fit.stderr
    assert report["lattice"]["tables_computed"] == 2 * len(FROZEN)
    assert len(list((tmp_path / "cache").glob("*.table"))) == 2 * len(FROZEN)
    # Two bytes each, for two links. The transposed strided layer has 16 taps for 9.
    assert report["weight_bytes_to_workers"] <= 2 * 2 * (2 * sum(sizes) + sizes[0] * 7 // 9)

    again = fit(f"--workers 1 {FREEZE} --trusted-memory 6M")
    assert fit.error < 2e-3
    assert again["lattice"]["tables_streamed"]


def test_traffic_depends_on_neither_data_nor_labels(fit, tmp_path):
    np.savez(tmp_path / "flat.npz", x=np.zeros((39, *nets.SHAPE), np.float32), y=np.zeros(39, int))
    shapes = []
    for data in ("data", "flat"):
        fit(f"--workers 1 {FREEZE} --cache none --record {data}", f"{data}.npz")
        shapes.append([np.load(path).shape for path in sorted((tmp_path / data).rglob("*.npy"))])
    assert shapes[0] == shapes[1] != []


def test_public_weights_renew_their_tables_and_leave_none_on_disk(fit, tmp_path):
    report = fit("--workers 1 --weights public --drill change:12 --drill die:20")
    assert fit.error < 2e-3
    assert (report["scheme"], report["weights"]) == ("lattice", "public")
    assert report["exposure"].endswith("trained model")
    assert "summed gradient" in fit.stderr
    assert len(report["faults"]) == 2
    assert report["lattice"]["tables_computed"] == 3 * 9
    assert not list((tmp_path / "cache").glob("*.table"))


def test_trained_weights_reach_no_worker_unless_they_are_public(fit):
    report = fit("--workers 2")
    assert fit.error < 1e-4
    assert report["offloaded_flop_share"] == report["weight_bytes_to_workers"] == 0
    assert "no worker is used" in fit.stderr

    fit(f"--workers 1 --weights hidden {FREEZE}", expect=4)
    assert "it sees the frozen weights" in fit.stderr
    fit(f"--scheme lattice --weights hidden {FREEZE}", expect=2)
    assert "workers see the frozen weights" in fit.stderr


def test_a_worker_that_keeps_lying_ends_the_run(fit, tmp_path):
    fit("--workers 1 --weights public" + " --drill weights:1" * 3, expect=3)
    assert "table failed the check" in fit.stderr
    assert not (tmp_path / "out.onnx").exists()
