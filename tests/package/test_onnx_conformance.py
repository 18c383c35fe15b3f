"""The node cases of the installed onnx release, in one process. None may give a wrong result."""

import warnings

import numpy as np
import onnxruntime
import pytest
from onnx import numpy_helper
from onnx.backend.test.case.node import collect_testcases

import darknight

LEAST_PASSED = 1200
# Every case of these operators passes, unless it has a type that NumPy lacks.
COMPLETE = {"Attention", "CumSum", "Einsum", "GatherElements", "LRN", "RotaryEmbedding", "TopK"}
# It divides by taps that lie past the padding too. ONNX Runtime and PyTorch do not.
DISPUTED = "test_averagepool_3d_dilations_large_count_include_pad_is_1_ceil_mode_is_True"


@pytest.fixture(scope="module")
def cases():
    np.random.seed(0)  # the cases draw from the global generator
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return collect_testcases(None)


def as_array(value):
    """None for a sequence, an absent optional, or a type that NumPy lacks."""
    if hasattr(value, "data_type"):
        value = numpy_helper.to_array(value)
    known = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    return np.asarray(value) if known and value.dtype.type.__module__ == "numpy" else None


def agrees(found, expected, case):
    if (found.dtype, found.shape) != (expected.dtype, expected.shape):
        return False
    if found.dtype.kind != "f":
        return np.array_equal(found, expected)
    # We compute in float32, so a float16 reference is the less exact of the two.
    epsilon = 2 * max(np.finfo(found.dtype).eps, np.finfo(np.float32).eps)
    largest = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    floor = case.atol + epsilon * min(float(largest), 10)
    return np.allclose(found, expected, rtol=case.rtol, atol=floor, equal_nan=True)


def outcome_of(case, as_constants):
    """Returns "passed" or "wrong", or else why the case is refused."""
    inputs, outputs = ([as_array(value) for value in values] for values in case.data_sets[0])
    if any(value is None for value in inputs + outputs):
        return "type"
    model = type(case.model)()
    model.CopyFrom(case.model)
    feed = {port.name: value for port, value in zip(model.graph.input, inputs, strict=True)}
    if case.name == DISPUTED:
        outputs = onnxruntime.InferenceSession(model.SerializeToString()).run(None, feed)
    while as_constants and feed:
        name, value = feed.popitem()
        model.graph.initializer.append(numpy_helper.from_array(value, name))
    try:
        with darknight.Session(model, scheme="trusted", threads=1) as session:
            found = session.run(None, feed)
    except darknight.InputError as error:
        return str(error)
    right = all(agrees(*pair, case) for pair in zip(found, outputs, strict=True))
    return "passed" if right else "wrong"


@pytest.mark.parametrize("as_constants", [False, True])
def test_no_node_case_is_wrong(cases, as_constants):
    outcomes = {case.name: outcome_of(case, as_constants) for case in cases}
    passed = sum(outcome == "passed" for outcome in outcomes.values())
    wrong = [name for name, outcome in outcomes.items() if outcome == "wrong"]
    print(f"{passed} passed, {len(cases) - passed - len(wrong)} refused, {len(wrong)} wrong")
    assert not wrong
    assert passed >= LEAST_PASSED
    for case in cases:
        if {node.op_type for node in case.model.graph.node} <= COMPLETE:
            assert outcomes[case.name] in ("passed", "type"), case.name
