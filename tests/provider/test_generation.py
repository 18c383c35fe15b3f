"""Decoders with a key-value cache, and the forms that their weights come in."""

import numpy as np
import onnx
import onnxruntime
import pytest
from decoders import PAST, SHAPES, WEIGHTS, Decoder, generate, quantised_product
from onnx import TensorProto, helper
from onnxruntime.capi.onnxruntime_pybind11_state import Fail
from sessions import ONE_WORKER, assert_agrees, checked, normal, plain_session, with_input

import darknight
from tests.e2e.onnx_builder import Net

ONE_OWNER = {**ONE_WORKER, "one_owner": True}
PROMPT = [5, 17, 3, 99, 42]


def assert_generates(session, model, prompt=PROMPT, steps=4):
    """The same logits as ONNX Runtime's CPU provider. Returns the report."""
    tokens, wanted = generate(plain_session(model), prompt, steps)
    _, found = generate(session, prompt, steps, forced=tokens)
    assert np.linalg.norm(found - wanted) < 1e-2 * np.linalg.norm(wanted)
    return darknight.report(session)


def unoptimised():
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return options


def layers_kept(report):
    return {name.rstrip("0123456789") for name in report["provider"]["kept"]}


FORMS = {
    "tied by Transpose": ({}, unoptimised),
    "float16, tied by Gemm": ({"real": np.float16, "head": "Gemm"}, None),
    "fused, 4 bits": ({"fused": True}, None),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_layer_of_a_decoder_is_offloaded(form, capfd):
    settings, options = FORMS[form]
    model = Decoder(**settings).model()
    session = darknight.InferenceSession(model, options and options(), **ONE_OWNER)
    report = assert_generates(session, model)
    assert report["private"] and report["offloaded_flop_share"] == pytest.approx(1)
    assert report["weight_bytes_to_workers"] == 2 * WEIGHTS
    assert capfd.readouterr().err.count("keep the logits and the key-value cache from") == 1


def test_lengths_that_come_again_are_not_planned_again():
    model = Decoder().model()
    session = darknight.InferenceSession(model, **ONE_OWNER)
    first = assert_generates(session, model, steps=1)
    second = assert_generates(session, model, steps=2)
    third = assert_generates(session, model, steps=6)
    assert first["provider"]["plans"] < second["provider"]["plans"] == third["provider"]["plans"]
    for length in range(6, 16):  # more than a partition has plans
        last = assert_generates(session, model, list(range(length)), steps=2)
    assert last["provider"]["plans"] == third["provider"]["plans"] + 10 * first["provider"]["plans"]
    assert last["weight_bytes_to_workers"] == first["weight_bytes_to_workers"]
    assert last["setup_cpu_seconds"] == first["setup_cpu_seconds"]


def test_products_of_one_input_share_one_share(tmp_path):
    model = Decoder(fused=True).model()
    session = darknight.InferenceSession(model, **ONE_OWNER, record=tmp_path)
    generate(session, PROMPT, 1)
    before = len(list(tmp_path.glob("worker-0/*.npy")))
    generate(session, PROMPT, 1)
    # Queries, keys and values; out; gate and up; down; the head.
    assert len(list(tmp_path.glob("worker-0/*.npy"))) - before == 5


@pytest.mark.parametrize("fused", [False, True])
def test_the_layers_of_the_logits_and_the_cache_need_one_owner(fused, capfd, monkeypatch):
    for name, value in {"WIDTH": 512, "HIDDEN": 512, "WORDS": 512}.items():
        monkeypatch.setattr(f"decoders.{name}", value)
    monkeypatch.setattr("decoders.SHAPES", dict.fromkeys(SHAPES, (512, 512)))
    model = Decoder(fused=fused).model()
    session = darknight.InferenceSession(model, scheme="lattice", cache="none")
    report = assert_generates(session, model, steps=2)
    assert layers_kept(report) == {"key", "value", "head"}
    assert report["weight_bytes_to_workers"] == 2 * 5 * 512 * 512
    assert "without one_owner, the layers that make the logits" in capfd.readouterr().err


# ---- Merged decoders ----


def cache_is_not_empty(net):
    return net.Greater(net.Gather(net.Shape(PAST[0]), 1), 0)


def position_is_not_zero(net):
    return net.Greater(net.ReduceMin("position_ids", keepdims=0), 0)


@pytest.mark.parametrize("condition", [lambda net: "use_cache_branch", cache_is_not_empty])
def test_both_branches_of_a_merged_decoder_share_their_layers(condition):
    model = Decoder().merged(condition)
    session = darknight.InferenceSession(model, **ONE_OWNER)
    first = assert_generates(session, model, steps=1)
    report = assert_generates(session, model)
    assert report["private"] and report["offloaded_flop_share"] == pytest.approx(1)
    assert report["weight_bytes_to_workers"] == 2 * WEIGHTS
    assert report["setup_cpu_seconds"] == first["setup_cpu_seconds"]


@pytest.mark.parametrize("condition", [lambda net: "flag", position_is_not_zero])
def test_a_branch_on_any_other_value_is_kept(condition, capfd):
    model = Decoder().merged(condition)
    report = assert_generates(darknight.InferenceSession(model, **ONE_OWNER), model)
    assert report["private"] and report["workers"] == []
    assert layers_kept(report) == {*SHAPES, "head"}
    assert capfd.readouterr().err.count("accept_leak offloads them") == 1


# ---- Lying workers ----


@pytest.mark.parametrize("product", [1, 9, 17])
def test_a_liar_is_replaced_at_any_step(product):
    """tests/current tries every product."""
    model = Decoder().model()
    session = darknight.InferenceSession(model, **ONE_OWNER, drill=f"change:{product}")
    assert [fault["kind"] for fault in assert_generates(session, model)["faults"]] == ["wrong"]


def test_a_liar_that_keeps_lying_ends_the_text():
    drills = ["change:17", "change:1", "change:1"]
    session = darknight.InferenceSession(Decoder().model(), **ONE_OWNER, drill=drills)
    with pytest.raises(Fail, match=r"status 3\)"):
        generate(session, PROMPT, 4)


# ---- Weights ----


def products(real, *forms, shape=(136, 130)):
    """One output for each. The last block of a row is not full."""
    net, declare = Net(None, opset=17), helper.make_tensor_value_info
    element = helper.np_dtype_to_tensor_dtype(np.dtype(real))
    made = [quantised_product(net, net.x, shape, real, **form) for form in forms]
    inputs = [declare(net.x, element, ["n", shape[0]])]
    outputs = [declare(name, element, None) for name in made]
    graph = helper.make_graph(net.nodes, "products", inputs, outputs, net.initializers)
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=8)


@pytest.mark.parametrize("real", [np.float32, np.float16])
def test_quantised_weights(real):
    model = products(
        real,
        {"block": 16},
        {"block": 32, "zeros": "packed", "bias": True},
        {"block": 64, "zeros": "real"},
        {"block": 256, "bias": True},
        {"bits": 8, "block": 32},
        {"bits": 8, "block": 128, "zeros": "packed"},
        {"bits": 2, "block": 32, "zeros": "packed"},
    )
    report = checked(model, x=normal(3, 136).astype(real))
    assert report["weight_bytes_to_workers"] == 7 * 136 * 130 * 2


def test_blocks_in_another_order_stay_with_onnx_runtime():
    model = products(np.float32, {"block": 32}, shape=(64, 8))
    order = np.arange(64, dtype=np.int32) % 2
    model.graph.initializer.append(onnx.numpy_helper.from_array(order, "order"))
    model.graph.node[0].input[4] = "order"
    assert checked(model, x=normal(3, 64))["workers"] == []


def test_weights_that_we_do_not_take_count_as_kept():
    net = Net(["n", "length", 8])
    attention = net.Attention(
        net.x, net.weights(8, 24), net.weights(24), num_heads=2, domain="com.microsoft"
    )
    quantised = net.MatMul(attention, net.DequantizeLinear(np.eye(8, 32, dtype=np.int8), 0.5))
    net.MatMul(quantised, net.weights(32, 2))
    model = net.model()
    model.opset_import.add(domain="com.microsoft", version=1)
    report = checked(model, tolerance=2e-2, x=normal(2, 3, 8))
    assert set(report["provider"]["kept"]) == {attention, quantised}
    assert report["offloaded_flop_share"] == pytest.approx(64 / (192 + 256 + 64))


def test_float16_is_read_and_rounded_as_numpy_does():
    net = Net(["n", 8])
    near = net.Add(net.MatMul(net.x, np.zeros((8, 8))), "near")
    net.Add(net.Cast(near, to=TensorProto.FLOAT16), "halves")
    model = with_input(net.model(), "near", TensorProto.FLOAT, ["n", 8])
    model = with_input(model, "halves", TensorProto.FLOAT16, ["n", 8])
    model.graph.output[0].type.tensor_type.elem_type = TensorProto.FLOAT16
    halves = np.arange(2**16).astype(np.uint16).view(np.float16).reshape(-1, 8)
    session = darknight.InferenceSession(model, offload="all", scheme="open", accept_leak=True)
    with np.errstate(all="ignore"):
        for places in (0, 0.5, 0.7):
            near = np.nan_to_num(np.spacing(halves).astype(np.float32) * places, posinf=16)
            (found,) = session.run(None, {"x": 0 * near, "near": near, "halves": halves})
            np.testing.assert_array_equal(found, (halves + near).astype(np.float16))


def test_weights_stay_in_memory_without_a_scratch_folder(monkeypatch, tmp_path, capfd):
    model, missing = products(np.float32, {}), tmp_path / "missing"
    with pytest.raises(darknight.ResourceError, match="missing"):
        darknight.InferenceSession(model, **ONE_WORKER, scratch=missing)
    monkeypatch.setenv("TMPDIR", str(missing))
    session = darknight.InferenceSession(model, **ONE_WORKER)
    report = assert_agrees(session, model, x=normal(3, 136))
    assert "weights stay in trusted memory" in capfd.readouterr().err
    assert report["provider"]["model_bytes"] == 130 * 5 * (16 + 4)
