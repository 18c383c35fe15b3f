"""A prompt and then single rows under `lattice`, in the provider and in darknight's own session."""

import os
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnxruntime.capi.onnxruntime_pybind11_state import Fail
from sessions import ONE_WORKER, normal, plain_outputs

import darknight
from bench.recordings import count_same_noise, read_requests
from tests.e2e.onnx_builder import Net

ONE_OWNER = {**ONE_WORKER, "one_owner": True}
GATE, UP = "MatMul0_0", "MatMul3_0"
TABLE_PRODUCTS = 2 * 6  # of two layers


class Decoder:
    """A gated block, whose two first layers have one input."""

    def __init__(self, folder, own_session=False, width=32, **options):
        net = Net(["batch", "length", width])
        gate = net.MatMul(net.x, net.weights(2 * width, width).T)
        gate = net.Mul(gate, net.Sigmoid(gate))
        up = net.MatMul(net.x, net.weights(2 * width, width).T)
        net.MatMul(net.Mul(gate, up), net.weights(width, 2 * width).T)
        self.model, self.width, self.seen = net.model(), width, folder / "seen"
        onnx.save(self.model, folder / "model.onnx")
        kind = darknight.Session if own_session else darknight.InferenceSession
        self.session = kind(folder / "model.onnx", record=self.seen, **options)
        self.report = self.session.report if own_session else lambda: darknight.report(self.session)

    def run(self, *lengths, batch=1):
        for length in lengths:
            feed = {"x": normal(batch, length, self.width)}
            (found,), (wanted,) = self.session.run(None, feed), plain_outputs(self.model, feed)
            assert np.linalg.norm(found - wanted) <= 3e-3 * np.linalg.norm(wanted)
        return self.report()

    def rows_sent(self):
        return [len(request) for request in read_requests(self.seen, 0)]


@pytest.mark.parametrize("own_session", [False, True])
def test_one_upload_and_one_table_serve_all_lengths(tmp_path, own_session):
    decoder = Decoder(tmp_path, own_session, **ONE_OWNER)
    first = decoder.run(300)
    decoder.run(1, 1, 120, 120, 1)
    last = decoder.run(1, 1, 1, 1, batch=4)
    for field in ("weight_bytes_to_workers", "setup_cpu_seconds"):
        assert last[field] == first[field]
    assert last["lattice"]["tables_computed"] == 2
    assert (first["lattice"]["stock_blocks"], last["lattice"]["stock_blocks"]) == (0, 4)
    sent = [300, 1, 1, 120, 120, 1, 4, 4, 4, 4]
    assert decoder.rows_sent()[TABLE_PRODUCTS:] == list(np.repeat(sent, 2))


@pytest.mark.parametrize(
    ("own_session", "options"), [(False, ONE_WORKER), (True, {**ONE_OWNER, "isolate": True})]
)
def test_no_stock_without_one_owner_or_with_isolate(tmp_path, own_session, options):
    report = Decoder(tmp_path, own_session, **options).run(5, 1, 1)
    assert report["bytes_to_workers"] > 0 and report["lattice"]["stock_blocks"] == 0


def test_retries_take_new_rows_of_the_stock(tmp_path):
    drills = [f"0=change:{TABLE_PRODUCTS + 3}", "0=die:4"]
    decoder = Decoder(tmp_path, width=100, **ONE_OWNER, drill=drills)
    report = decoder.run(*[1] * 6)
    assert [fault["kind"] for fault in report["faults"]] == ["wrong", "lost"]
    assert decoder.rows_sent()[TABLE_PRODUCTS:] == [1] * 14
    # Layers share their public polynomials, so each pair of tables starts alike.
    for table in sorted((decoder.seen / "worker-0").glob("*.npy"))[:TABLE_PRODUCTS]:
        table.unlink()
    assert count_same_noise(decoder.seen, [0]) == 0


def test_weights_that_were_changed_on_disk_are_noticed(tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    drill = f"0=die:{TABLE_PRODUCTS + 3}"
    decoder = Decoder(tmp_path, width=100, **ONE_OWNER, scratch=scratch, drill=drill)
    decoder.run(1)
    (vault,) = (
        int(fd.name) for fd in Path("/proc/self/fd").iterdir() if fd.resolve().parent == scratch
    )
    assert os.fstat(vault).st_size == 3 * 100 * 200 * 4
    os.pwrite(vault, bytes([os.pread(vault, 1, 50000)[0] ^ 1]), 50000)
    with pytest.raises(Fail, match="status 3.*changed"):
        decoder.run(1)


@pytest.mark.parametrize("kept", [GATE, UP])
def test_a_sibling_can_be_kept_by_name(tmp_path, kept):
    report = Decoder(tmp_path, True, **ONE_OWNER, keep=[kept]).run(3)
    assert report["offloaded_flop_share"] == pytest.approx(2 / 3)


def test_without_a_stock_short_calls_stay_and_their_tables_leave_memory(tmp_path):
    decoder = Decoder(tmp_path, width=512, **{**ONE_WORKER, "offload": "auto"})
    prompt = decoder.run(160)
    assert prompt["bytes_to_workers"] > 0 and not prompt["lattice"]["tables_streamed"]
    token = decoder.run(1)
    assert token["bytes_to_workers"] == prompt["bytes_to_workers"]
    assert token["lattice"]["tables_streamed"] and token["recomputed_share"] == 0
    again = decoder.run(160)
    assert again["bytes_to_workers"] == 2 * prompt["bytes_to_workers"]
    assert again["weight_bytes_to_workers"] == prompt["weight_bytes_to_workers"]


def test_tables_past_the_limit_stay_in_a_file(tmp_path):
    report = Decoder(tmp_path, **ONE_OWNER, table_memory="500K").run(200, 1)
    assert report["lattice"]["tables_streamed"] and report["lattice"]["stock_blocks"] == 2


NORMS = {
    "whole": lambda net, x, gains: net.LayerNormalization(x, gains),
    "in parts": lambda net, x, gains: net.Add(
        net.Mul(net.LayerNormalization(x, np.ones(256)), gains), 0 * gains
    ),
    "fused": lambda net, x, gains: net.SkipLayerNormalization(x, x, gains, domain="com.microsoft"),
}


@pytest.mark.parametrize(("norm", "apart"), [("whole", False), *((name, True) for name in NORMS)])
def test_a_head_is_balanced_by_the_gains_before_it(norm, apart):
    """As in GPT-2, one channel puts a large offset on all logits, which softmax ignores."""
    net, gains = Net(["batch", "length", 256], opset=17), np.ones(256)
    gains[7] = 20
    weights = net.weights(300, 256).T
    weights[7] = 0.1
    x = NORMS[norm](net, net.MatMul(net.x, np.eye(256)), gains)
    net.MatMul(net.Reshape(x, net.Shape(net.x)) if apart else x, weights)
    model, feed = net.model(), {"x": normal(1, 40, 256)}
    model.opset_import.add(domain="com.microsoft", version=1)
    feed["x"][..., 7] = 30
    session = darknight.InferenceSession(model, **ONE_OWNER)
    (found,), (wanted,) = session.run(None, feed), plain_outputs(model, feed)
    report = darknight.report(session)
    assert (report["provider"]["partitions"], report["recomputed_share"]) == (1 + apart, 0)
    assert (found - wanted).std(axis=-1).mean() < 3e-3  # 9e-3 by the weights alone


def test_siblings_are_cut_into_tiles_as_one_layer(tmp_path):
    """The first tile has all of one sibling and most of the other."""
    options = {"scheme": "exact", "workers": 2, "offload": "all", "trusted_memory": "200M"}
    decoder = Decoder(tmp_path, True, width=900, **options, drill="0=change:2")
    assert [fault["kind"] for fault in decoder.run(1)["faults"]] == ["wrong"]
    widths = [request.shape[-1] for request in read_requests(decoder.seen, 1)]
    assert widths == [900, 900, 900, 1800]
