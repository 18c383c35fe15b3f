"""darknight.Session and darknight.plan, against ONNX Runtime."""

import copy
import gc
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from installation import (
    DEMO,
    OFFLOADED,
    assert_close,
    demo_logits,
    images,
    local_workers,
    onnx_model,
    python,
    reference,
)
from onnx import numpy_helper

import darknight

TWO_OF_EACH = onnx_model("""
    two (int64[n, length] ids, float[n, length, 2] offset)
        => (float[n, length, 3] scores, float[n, length, 2] embedded)
    <float[4, 2] table = {1, 2, -3, 4, 5, -6, 7, 8}, float[2, 3] w = {1, -2, 3, 4, 5, -6}> {
        rows = Gather(table, ids)
        embedded = Add(rows, offset)
        scores = MatMul(embedded, w)
    }""")


@pytest.fixture(scope="module")
def session():
    with darknight.Session(DEMO, **OFFLOADED) as opened:
        yield opened


def scores(session, x):
    return session.run(None, {"image": x})[0]


@pytest.mark.parametrize("count", [1, 7, 2])
def test_any_batch_size(session, count):
    assert_close(scores(session, images(count)), demo_logits(images(count)))
    assert session.report()["offloaded_flop_share"] == pytest.approx(1)


def unaligned(x):
    return np.frombuffer(b"\0" + x.tobytes(), x.dtype, offset=1).reshape(x.shape)


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda x, kind=kind: x.astype(kind) for kind in ("f2", "f8", ">f4", "u1", ">i8", "g")),
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=3)[..., ::2],
        unaligned,
        np.ndarray.tolist,
    ],
)
def test_type_and_layout_make_no_difference(session, convert):
    x = np.abs(images(3) * 3).round()
    np.testing.assert_array_equal(scores(session, convert(x)), scores(session, x))


def test_named_inputs_and_outputs_of_changing_shape():
    random, expected = np.random.default_rng(0), reference(TWO_OF_EACH)
    with darknight.Session(TWO_OF_EACH, **OFFLOADED) as session:
        for getter in "get_inputs", "get_outputs":
            ours, theirs = getattr(session, getter)(), getattr(expected, getter)()
            assert ours == [darknight.NodeArg(port.name, port.type, port.shape) for port in theirs]
        for shape, names in (
            ((2, 5), None),
            ((1, 9), ["embedded", "scores"]),
            ((2, 5), ["embedded"]),
        ):
            feed = {
                "offset": random.normal(size=(*shape, 2)).astype(np.float32),
                "ids": random.integers(4, size=shape),
            }
            for pair in zip(session.run(names, feed), expected.run(names, feed), strict=True):
                assert_close(*pair)


@pytest.mark.parametrize(
    ("names", "feed", "message"),
    [
        (None, images(1), "by name"),
        (None, {}, "image"),
        (None, {"picture": images(1)}, "picture|image"),
        (None, {"image\0": images(1)}, "null"),
        (None, {"image": images(1)[:, :2]}, "shape"),
        (None, {"image": images(1) * 1j}, "complex"),
        (None, {"image": [[1], [2, 3]]}, "image"),
        (None, {"image": np.zeros((1,) * 9)}, "9 axes"),
        (["scores"], {"image": images(1)}, "logits"),
        ("logits", {"image": images(1)}, "list"),
    ],
)
def test_a_bad_run_is_refused_and_harms_nothing(session, names, feed, message):
    with pytest.raises((darknight.InputError, darknight.UsageError), match=message):
        session.run(names, feed)
    assert_close(scores(session, images(1)), demo_logits(images(1)))


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        ("absent.onnx", {}, darknight.InputError, "absent.onnx"),
        (b"not a model", {}, darknight.InputError, "ONNX"),
        (3, {}, darknight.UsageError, "from_torch"),
        (DEMO, {"shceme": "exact"}, darknight.UsageError, "shceme"),
        (DEMO, {"k": [1, 2]}, darknight.UsageError, "list"),
        (DEMO, {"worker": []}, darknight.UsageError, "empty"),
        (DEMO, {"scheme": "open"}, darknight.PrivacyError, "accept-leak"),
        (DEMO, {"scheme": "open", "accept_leak": False}, darknight.PrivacyError, "accept-leak"),
        (DEMO, {**OFFLOADED, "drill": ["0=change:1"] * 3}, darknight.IntegrityError, "worker 0"),
        (DEMO, {**OFFLOADED, "drill": ["0=die:1"] * 3}, darknight.WorkerError, "worker 0"),
        (DEMO, {**OFFLOADED, "worker_program": "/absent"}, darknight.ResourceError, "/absent"),
    ],
)
def test_each_status_has_its_exception(model, options, error, message):
    with pytest.raises(error, match=message), darknight.Session(model, **options) as session:
        scores(session, images(1))


def test_notices_are_logged_and_a_liar_is_survived(caplog):
    with darknight.Session(DEMO.read_bytes(), **OFFLOADED, workers=3, drill="0=change:1") as liar:
        assert_close(scores(liar, images(4)), demo_logits(images(4)))
        assert liar.report()["faults"]
    assert any(r.name == "darknight" and "wrong" in r.getMessage() for r in caplog.records)


def test_slalom_with_prepared_pads_in_little_memory():
    with darknight.Session(DEMO, scheme="slalom", offload="all", trusted_memory="256M") as session:
        session.prepare(2)
        assert session.report()["slalom"]["preparation_cpu_seconds"] > 0
        assert_close(scores(session, images(2)), demo_logits(images(2)))


def test_metadata(session):
    assert len(session.metadata("darknight.labels").splitlines()) == 10
    assert session.metadata("absent") is None


def test_threads_share_a_session(session):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda count: scores(session, images(count)), range(1, 9)))
    for found in results:
        assert_close(found, demo_logits(images(len(found))))


def test_workers_end_with_close_or_with_the_last_reference():
    before = local_workers()
    closed = darknight.Session(DEMO, **OFFLOADED)
    assert len(local_workers() - before) == 2
    closed.close()
    closed.close()
    assert not local_workers() - before
    with pytest.raises(darknight.UsageError, match="closed"):
        scores(closed, images(1))

    threads = set(threading.enumerate())
    scores(darknight.Session(DEMO, **OFFLOADED), images(1))
    gc.collect()
    for thread in set(threading.enumerate()) - threads:
        thread.join(60)
    assert not local_workers() - before


@pytest.mark.parametrize("error", [KeyboardInterrupt, darknight.CancelledError])
def test_a_hung_run_can_be_stopped_and_the_session_goes_on(error, tmp_path):
    """The second run hangs until it is stopped, by a thread that needs the GIL to do so."""
    options = {**OFFLOADED, "drill": "0=hang:6", "timeout": 100, "record": tmp_path}

    def stop():
        while len(list(tmp_path.glob("worker-0/*.npy"))) < 6:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT) if error is KeyboardInterrupt else session.cancel()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with darknight.Session(DEMO, **options) as session:
        first = scores(session, images(1))
        threading.Thread(target=stop, daemon=True).start()
        with pytest.raises(error):
            scores(session, images(1))
        np.testing.assert_array_equal(scores(session, images(1)), first)
    signal.signal(signal.SIGINT, previous)


FORK_AND_EXIT = """
import os, sys, threading, numpy, darknight
session = darknight.Session(sys.argv[1], offload="all", k=1, drill="0=hang:6", timeout=1000)
feed = {"image": numpy.ones((1, 3, 28, 28), "f4")}
if os.fork() == 0:
    try:
        session.run(None, feed)
    except darknight.PrivacyError:
        print("refused")
    sys.exit()
os.wait()
print(session.run(None, feed)[0].shape)
threading.Thread(target=session.run, args=(None, feed), daemon=True).start()
"""


def test_a_fork_is_refused_and_an_open_session_does_not_block_exit():
    assert python("-c", FORK_AND_EXIT, DEMO).stdout == "refused\n(1, 10)\n"


def test_a_session_cannot_be_copied(session):
    with pytest.raises(TypeError, match="each process"):
        copy.copy(session)


def test_plan_starts_no_worker():
    before = local_workers()
    plan = darknight.plan(DEMO, offload="all", k=np.int64(3), collusion=2, scheme=None)
    assert (plan["private"], plan["k"], plan["domains"]) == (True, 3, 5)
    assert not darknight.plan(DEMO, scheme="open", accept_leak=True)["private"]
    assert local_workers() <= before


def test_plan_takes_a_free_shape():
    model = onnx_model("free (float[n, width] x) => (float[n, width] y) { y = Relu(x) }")
    assert darknight.plan(model, [5])["nodes"][-1]["shape"] == [5]


def test_results_that_rounding_would_spoil_are_recomputed_or_refused():
    model = onnx_model("""
        difference (float[n, 2] x) => (float[n, 1] y) <float[2, 1] w = {1, -1}> {
            y = MatMul(x, w)
        }""")
    model.graph.node[0].name = "difference"
    x = np.array([[100000.25, 100000]], np.float32)
    with darknight.Session(model, **OFFLOADED) as guarded:
        assert guarded.run(None, {"x": x})[0] == 0.25
        assert guarded.report()["recomputed_share"] == 1
    with darknight.Session(model, imprecise="fail", **OFFLOADED) as strict:
        with pytest.raises(darknight.InputError, match="results of difference"):
            strict.run(None, {"x": x})
    with darknight.Session(model, imprecise="fail", keep=["difference"], **OFFLOADED) as kept:
        assert kept.run(None, {"x": x})[0] == 0.25


def test_no_sequence_length_sends_the_weights_again():
    model = onnx_model("""
        wide (float[n, length, 256] x) => (float[n, length, 256] y) { y = MatMul(x, w) }""")
    weights = np.random.default_rng(0).normal(size=(256, 256)).astype(np.float32)
    model.graph.initializer.append(numpy_helper.from_array(weights, "w"))
    sent = set()
    with darknight.Session(model, k=1) as varied:
        for length in (1, 300, 2, 500):
            x = np.ones((1, length, 256), np.float32)
            assert_close(varied.run(None, {"x": x})[0], x @ weights)
            sent.add(varied.report()["weight_bytes_to_workers"])
    assert len(sent) == 1 and sent != {0}
