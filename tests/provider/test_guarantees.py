"""Privacy, integrity and precision, where ONNX Runtime runs the nodes between ours."""

import os

import numpy as np
import onnxruntime
import pytest
from onnx import TensorProto, helper
from onnxruntime.capi.onnxruntime_pybind11_state import Fail, InvalidArgument
from sessions import ONE_WORKER, assert_agrees, checked, mlp, normal, plain_outputs, with_input

import darknight
from tests.e2e.onnx_builder import Net

LEAKING = {**ONE_WORKER, "accept_leak": True}
LIARS = ["all=change:1"] * 3


def dense_net():
    net = Net(["n", 8])
    mlp(net, net.x, 8, 8, 4)
    return net.model()


def by_name(model, options):
    """As a user of ONNX Runtime would, with its fallback left on."""
    providers = [(darknight.register(), options), "CPUExecutionProvider"]
    return onnxruntime.InferenceSession(model.SerializeToString(), providers=providers)


def seen_by_workers(folder):
    return [np.load(path).shape for path in sorted(folder.glob("worker-0/*.npy"))]


# ---- Failures reach the user ----

REFUSALS = [
    ({"scheme": "open"}, darknight.PrivacyError, "accept-leak"),
    ({"scheme": "exact", "workers": 1}, darknight.PrivacyError, "domain"),
    ({"sceme": "exact"}, darknight.UsageError, "no option 'sceme'"),
    ({"k": "many"}, darknight.UsageError, "many"),
    ({"worker": []}, darknight.UsageError, "list of workers is empty"),
    ({"keep": "nothing"}, darknight.UsageError, "names no node"),
    ({"isolate": True}, darknight.UsageError, "a run of its own"),
    ({"trusted_memory": "1G"}, darknight.UsageError, "cannot limit"),
    ({"offload": "all", "worker_program": "/nowhere"}, darknight.Error, "/nowhere"),
]


@pytest.mark.parametrize(("options", "error", "words"), REFUSALS)
def test_a_refusal_is_no_reason_to_fall_back(options, error, words):
    with pytest.raises(error, match=words):
        darknight.InferenceSession(dense_net(), **options)
    with pytest.raises(Fail, match=words):
        by_name(dense_net(), options)


def test_a_liar_that_cannot_be_replaced_fails_the_run():
    session = by_name(dense_net(), {"offload": "all", "scheme": "slalom", "drill": LIARS})
    with pytest.raises(Fail, match=r"status 3\).*wrong result"):
        session.run(None, {"x": normal(2, 8)})
    assert darknight.register() in session.get_providers()


def test_a_liar_is_replaced_and_named(capfd):
    options = {"offload": "all", "scheme": "slalom", "drill": LIARS[0]}
    report = checked(dense_net(), options, x=normal(2, 8))
    assert [fault["kind"] for fault in report["faults"]] == ["wrong"]
    assert "worker 0 gave a wrong result" in capfd.readouterr().err


def test_a_forked_copy_refuses_to_run_and_harms_nothing():
    model, x = dense_net(), normal(2, 8)
    session = darknight.InferenceSession(model, **ONE_WORKER)
    if (child := os.fork()) == 0:
        try:
            session.run(None, {"x": x})
        except Fail as error:
            refused = "status 4" in str(error)
            del session
            os._exit(0 if refused else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
    assert assert_agrees(session, model, x=x)["faults"] == []


# ---- Shapes that depend on the data ----


def count(net):
    """A list of one number, which depends on the data."""
    positive = net.Cast(net.Greater(net.x, 1.0), to=TensorProto.INT64)
    return net.Reshape(net.Add(net.ReduceSum(positive, keepdims=0), 1), [1])


def with_width(net, first):
    return net.Concat(first, [8], axis=0)


def flags(net):
    return net.Greater(net.ReduceMax(net.x, axes=[1], keepdims=0), 1.0)


def padding(net):
    return net.Concat(count(net), [0, 0, 0], axis=0)


def branches(net, condition, rows):
    def branch(name):
        nodes = [helper.make_node("Identity", [rows[name]], [name])]
        output = helper.make_tensor_value_info(name, TensorProto.FLOAT, None)
        return helper.make_graph(nodes, name, [], [output])

    return net.If(condition, **{name: branch(name) for name in rows})


def rows_or_first_row(net, condition):
    first = net.Slice(net.x, [0], [1])
    return branches(net, condition, {"then_branch": net.x, "else_branch": first})


def is_long(net):
    return net.Greater(net.Gather(net.Shape(net.x), 0), 2)


def compressed(net):
    return net.Compress(net.x, flags(net), axis=0)


def ids(net):
    return net.ArgMax(net.x, axis=1, keepdims=0)


def kept_boxes(net):
    boxes = net.Unsqueeze(net.Slice(net.x, [0], [4], [1]), [0])
    scores = net.Unsqueeze(net.ReduceMax(net.x, axes=[1], keepdims=0), [0, 1])
    return net.Gather(net.NonMaxSuppression(boxes, scores, [100], [0.1]), 2, axis=1)


SECRET_SHAPES = {
    "NonZero": lambda n: n.Gather(n.x, n.Reshape(n.NonZero(flags(n)), [-1])),
    "Compress": compressed,
    "Unique": lambda n: n.Gather(n.x, n.Unique(ids(n))),
    "NonMaxSuppression": lambda n: n.Gather(n.x, kept_boxes(n)),
    "TopK": lambda n: n.TopK(n.x, n.Min(count(n), [9]), axis=0, outputs=2)[0],
    "Range": lambda n: n.Gather(n.x, n.Mod(n.Range(0, n.Squeeze(count(n)), 1), 9)),
    "Slice": lambda n: n.Slice(n.x, [0], count(n)),
    "Expand": lambda n: n.Expand(n.Slice(n.x, [0], [1]), with_width(n, count(n))),
    "Tile": lambda n: n.Tile(n.x, n.Concat(count(n), [1], axis=0)),
    "Pad": lambda n: n.Pad(n.x, padding(n)),
    "Resize": lambda n: n.Resize(n.x, "", "", with_width(n, count(n))),
    "downstream": lambda n: n.Concat(n.Atan(compressed(n)), n.x, axis=0),
    "through Shape": lambda n: n.Expand(n.Slice(n.x, [0], [1]), n.Shape(compressed(n))),
    "If": lambda n: rows_or_first_row(n, n.Greater(n.ReduceSum(n.x, keepdims=0), 0.0)),
    "out of If": lambda n: branches(
        n, is_long(n), {"then_branch": compressed(n), "else_branch": n.x}
    ),
}
PUBLIC_SHAPES = {
    "Gather": lambda n: n.Gather(n.x, ids(n)),
    "TopK": lambda n: n.TopK(n.x, [3], axis=0, outputs=2)[0],
    "Reshape": lambda n: n.Reshape(n.x, with_width(n, n.Slice(n.Shape(n.x), [0], [1]))),
    "Pad": lambda n: n.Pad(n.x, [1, 0, 0, 0], n.ReduceMax(n.x, keepdims=0)),
    "If": lambda n: rows_or_first_row(n, is_long(n)),
}


def layer_after(rows):
    net = Net(["n", 8])
    return net, net.MatMul(rows(net), net.weights(8, 4))


@pytest.mark.parametrize("name", SECRET_SHAPES)
def test_a_layer_whose_shape_depends_on_the_data_is_kept(name, capfd):
    net, layer = layer_after(SECRET_SHAPES[name])
    report = checked(net.model(), x=normal(9, 8))
    assert report["private"] and report["workers"] == []
    assert list(report["provider"]["kept"]) == [layer]
    assert capfd.readouterr().err.count(f"{layer} stays on the trusted side") == 1


@pytest.mark.parametrize("name", PUBLIC_SHAPES)
def test_a_shape_that_follows_from_shapes_is_public(name):
    report = checked(layer_after(PUBLIC_SHAPES[name])[0].model(), x=normal(9, 8))
    assert report["private"] and report["bytes_to_workers"] > 0


def test_an_input_that_is_a_shape_is_data():
    net, _ = layer_after(lambda n: n.Reshape(n.x, "shape"))
    model = with_input(net.model(), "shape", TensorProto.INT64, [3])
    assert checked(model, x=normal(6, 8), shape=np.array([2, 3, 8]))["workers"] == []


def test_accept_leak_offloads_and_the_report_admits_it():
    report = checked(layer_after(compressed)[0].model(), LEAKING, x=normal(9, 8))
    assert report["bytes_to_workers"] > 0
    assert not report["private"] and "depend on the data" in report["exposure"]


def branch_with_layer(net, condition, source):
    """Returns the If's result. Each branch has the same weights."""
    weights = net.name(net.weights(8, 8))

    def branch(name):
        layer = helper.make_node("MatMul", [source, weights], [name], name)
        return helper.make_graph([layer], name, [], [helper.ValueInfoProto(name=name)])

    return net.If(condition, then_branch=branch("one"), else_branch=branch("other"))


@pytest.mark.parametrize(
    ("build", "why"),
    [
        (lambda n: branch_with_layer(n, is_long(n), n.x), None),
        (lambda n: branch_with_layer(n, is_long(n), compressed(n)), "shape may depend"),
        (lambda n: n.Log(n.Abs(branch_with_layer(n, is_long(n), n.x))), "magnifies"),
    ],
    ids=["public", "secret shape", "magnified"],
)
def test_a_branch_is_judged_with_the_graph_around_it(build, why):
    net = Net(["n", 8])
    build(net)
    report = checked(net.model(), x=normal(9, 8))
    kept = report["provider"]["kept"]
    assert report["private"] and (report["bytes_to_workers"] > 0) == (why is None)
    assert [name for name in sorted(kept) if why in kept[name]] == (["one", "other"] if why else [])


def layer_in_a_body(operator):
    net = Net([4, 8])
    weights = net.name(net.weights(8, 8))

    def value(name, element=TensorProto.FLOAT, shape=(4, 8)):
        return helper.make_tensor_value_info(name, element, shape)

    def body(source, inputs, outputs=(), nodes=()):
        layer = helper.make_node("MatMul", [source, weights], ["inner"], "inner")
        return helper.make_graph([*nodes, layer], "body", inputs, [*outputs, value("inner")])

    if operator == "If":
        condition = net.Greater(net.ReduceMax(net.x, keepdims=0), 0.0)
        net.If(condition, then_branch=body(net.x, []), else_branch=body(net.Neg(net.x), []))
    elif operator == "Loop":
        go_on, again = (value(name, TensorProto.BOOL, []) for name in ("go_on", "again"))
        inputs = [value("i", TensorProto.INT64, []), go_on, value("state")]
        copy = helper.make_node("Identity", ["go_on"], ["again"])
        net.Loop(3, "", net.x, body=body("state", inputs, [again], [copy]))
    else:
        stack = net.Unsqueeze(net.x, [0])
        net.Scan(stack, body=body("slice", [value("slice")]), num_scan_inputs=1)
    return net.model()


@pytest.mark.parametrize("operator", ["If", "Loop", "Scan"])
def test_a_layer_in_a_body_needs_accept_leak(operator):
    model, x = layer_in_a_body(operator), normal(4, 8)
    report = checked(model, x=x)
    assert report["workers"] == []
    assert report["provider"]["kept"] == {"inner": "it is under If, Loop or Scan"}
    report = checked(model, LEAKING, x=x)
    assert report["bytes_to_workers"] > 0 and not report["private"]


# ---- Bad values leave the traffic as it is ----


def test_traffic_is_finished_when_a_node_of_onnx_runtime_fails(tmp_path):
    net = Net(["n", 8])
    chosen = net.Gather(mlp(net, net.x, 8, 8), "columns", axis=1)
    mlp(net, net.Atan(mlp(net, chosen, 3, 5)), 5, 2)
    model = with_input(net.model(), "columns", TensorProto.INT64, [3])
    good, bad = (
        darknight.InferenceSession(model, **ONE_WORKER, record=tmp_path / name) for name in "ab"
    )
    good.run(None, {"x": normal(6, 8), "columns": np.array([0, 1, 2])})
    with pytest.raises(InvalidArgument, match="out of data bounds"):
        bad.run(None, {"x": normal(6, 8), "columns": np.array([0, 99, 2])})
    assert seen_by_workers(tmp_path / "b") == seen_by_workers(tmp_path / "a") != []
    assert_agrees(bad, model, x=normal(2, 8), columns=np.array([0, 1, 2]))


def offset_net():
    """The first layer's columns sum to zero, so rounding spoils a signal on a large baseline."""
    net = Net(["n", 64])
    weights = net.weights(64, 8)
    mlp(net, net.Atan(net.MatMul(net.x, weights - weights.mean(axis=0))), 8, 4)
    return net.model()


def test_imprecise_fail_waits_until_the_traffic_is_over(tmp_path):
    options = {**ONE_WORKER, "imprecise": "fail"}
    good, bad = (by_name(offset_net(), {**options, "record": tmp_path / name}) for name in "ab")
    good.run(None, {"x": normal(6, 64)})
    with pytest.raises(Fail, match="rounding would spoil"):
        bad.run(None, {"x": normal(6, 64) + 1000})
    assert seen_by_workers(tmp_path / "b") == seen_by_workers(tmp_path / "a") != []
    bad.run(None, {"x": normal(6, 64)})


# ---- Precision, and the last layer ----


def test_spoilt_results_are_recomputed():
    assert checked(offset_net(), x=normal(6, 64) + 1000)["recomputed_share"] > 0.4


def test_cancellation_after_a_layer_is_seen():
    net = Net(["n", 64])
    weights = net.weights(64, 64)
    nearly = weights + 1e-4 * net.weights(64, 64)
    net.Sub(net.MatMul(net.x, weights), net.MatMul(net.x, nearly))
    assert checked(net.model(), tolerance=2e-2, x=normal(6, 64))["recomputed_share"] == 1


def test_a_norm_that_removes_an_offset_is_seen_through_a_transpose():
    net = Net(["n", 40, 64], opset=17)
    y = net.MatMul(net.x, net.weights(64, 8))
    net.LayerNormalization(net.Transpose(y, perm=[0, 2, 1]), net.positive(40))
    x = normal(2, 1, 64) + 1e-2 * normal(2, 40, 64)
    assert checked(net.model(), x=x)["recomputed_share"] == 1


@pytest.mark.parametrize(
    "magnify",
    [
        lambda n, y: n.Log(n.Transpose(n.Mul(y, y))),
        lambda n, y: n.Div(n.x, n.Atan(y)),
        lambda n, y: n.Pow(n.Abs(n.Transpose(y)), 0.25),
        lambda n, y: n.Log(n.MatMul(n.Abs(n.Atan(y)), n.positive(8, 2))),
    ],
    ids=["Log", "Div", "Pow", "filter bank"],
)
def test_a_layer_is_kept_before_nodes_that_magnify_rounding(magnify):
    net = Net(["n", 8])
    layer = net.MatMul(net.x, net.weights(8, 8))
    magnify(net, layer)
    model, x = net.model(), normal(500, 8)
    session = darknight.InferenceSession(model, **ONE_WORKER)
    np.testing.assert_allclose(session.run(None, {"x": x}), plain_outputs(model, {"x": x}), 1e-4)
    assert "magnifies" in darknight.report(session)["provider"]["kept"][layer]


def test_a_norm_is_no_reason_to_keep_a_layer():
    net = Net(["n", 32])
    y = net.Atan(net.MatMul(net.x, net.weights(32, 32)))
    net.Div(y, net.Sqrt(net.ReduceMean(net.Mul(y, y), axes=[1])))
    assert checked(net.model(), x=normal(5, 32))["bytes_to_workers"] > 0


@pytest.mark.parametrize("between", ["Relu", "Atan"])
@pytest.mark.parametrize(("one_owner", "share"), [(False, 0.5), (True, 1)])
def test_lattice_keeps_the_last_layer_unless_there_is_one_owner(between, one_owner, share):
    """Atan is not ours, so the last layer of the first partition is not the model's."""
    net = Net(["n", 256, 512])
    hidden = getattr(net, between)(net.MatMul(net.x, net.weights(512, 512)))
    net.Atan(net.MatMul(hidden, net.weights(512, 512)))
    options = {"scheme": "lattice", "cache": "none", "one_owner": one_owner}
    report = checked(net.model(), options, x=normal(1, 256, 512))
    assert report["offloaded_flop_share"] == share
    assert report["weight_bytes_to_workers"] == share * 2 * 512 * 512 * 2


@pytest.mark.parametrize("order", [1, -1])
def test_the_last_layer_that_the_report_names_is_the_one_kept(order):
    """Of two layers side by side, the bytes of the weights tell which one was sent."""
    net, widths = Net(["n", 256, 1024]), {}
    for width in (512, 768):
        layer = net.MatMul(net.Slice(net.x, [0], [width], [2]), net.weights(width, 512))
        widths[layer] = width
    net.Mul(*list(widths)[::order])
    options = {"scheme": "lattice", "cache": "none"}
    report = checked(net.model(), options, x=normal(1, 256, 1024))
    (kept,) = report["provider"]["kept"]
    (sent,) = set(widths) - {kept}
    assert report["weight_bytes_to_workers"] == widths[sent] * 512 * 2


def test_the_last_layer_of_each_part_of_an_output_is_kept():
    net = Net(["n", 256, 512])
    parts = [net.MatMul(net.x, net.weights(512, 512)) for _ in range(2)]
    net.Concat(*parts, axis=1)
    report = checked(net.model(), {"scheme": "lattice"}, x=normal(1, 256, 512))
    assert set(report["provider"]["kept"]) == set(parts) and report["workers"] == []
