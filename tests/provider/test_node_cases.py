"""ONNX's node cases of layers. node_cases.py runs those of all operators."""

import importlib
from collections import Counter

from node_cases import forms, outcome
from onnx.backend.test.case import node


def test_node_cases():
    # Importing a module makes its cases. Making them all takes many seconds.
    for operator in ("conv", "convtranspose", "gemm", "matmul"):
        importlib.import_module(f"{node.__name__}.{operator}")
    results = {
        (case.name, form): outcome(case, model, feed)
        for case in node._NodeTestCases
        for form, model, feed in forms(case)
        if form != "behind a layer"
    }
    assert not {case: result for case, result in results.items() if "FAILED" in result}
    assert Counter(results.values())["offloaded"] >= 20, results
