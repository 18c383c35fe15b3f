"""Runs the onnx package's node cases on the provider, beside ONNX Runtime's CPU provider.

Each case runs as it is, and again with all inputs but the first made constants, since only
constant weights are offloaded. A case that we could take as a neighbour runs a third time, behind
a layer that changes nothing.
"""

import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper
from onnx.backend.test.case.node import collect_testcases
from sessions import plain_outputs

import darknight

OPTIONS = {"scheme": "slalom", "offload": "all"}
TOLERANCE = 1e-2
CANDIDATES = (Path(__file__).parents[2] / "src/provider/candidates.c").read_text(encoding="utf-8")
NEIGHBOURS = set(re.findall(r"\w+", " ".join(re.findall(r"_neighbours\[\] =([^;]*)", CANDIDATES))))


def all_cases():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return collect_testcases(None)


def with_constants(model, feed):
    changed = onnx.ModelProto()
    changed.CopyFrom(model)
    del changed.graph.input[1:]
    first, *others = feed
    changed.graph.initializer.extend(numpy_helper.from_array(feed[name], name) for name in others)
    return changed, {first: feed[first]}


def behind_a_layer(model, feed):
    ((name, x),) = feed.items()
    changed = onnx.ModelProto()
    changed.CopyFrom(model)
    changed.graph.input[0].name = "before"
    identity = np.eye(x.shape[-1], dtype=np.float32)
    changed.graph.initializer.append(numpy_helper.from_array(identity, "identity"))
    changed.graph.node.insert(0, helper.make_node("MatMul", ["before", "identity"], [name]))
    return changed, {"before": x}


def forms(case):
    inputs = [np.asarray(x) if np.isscalar(x) else x for x in case.data_sets[0][0]]
    feed = dict(zip((port.name for port in case.model.graph.input), inputs, strict=False))
    yield "as it is", case.model, feed
    if not feed or not all(isinstance(x, np.ndarray) for x in inputs):
        return
    constant = with_constants(case.model, feed)
    if len(feed) > 1:
        yield "with constants", *constant
    x = inputs[0]
    ours = any(node.op_type in NEIGHBOURS for node in case.model.graph.node)
    if ours and x.dtype == np.float32 and x.ndim and x.size and np.isfinite(x).all():
        yield "behind a layer", *behind_a_layer(*constant)


def agree(found, wanted):
    if isinstance(wanted, list):
        return len(found) == len(wanted) and all(map(agree, found, wanted))
    if not isinstance(wanted, np.ndarray) or wanted.dtype.kind != "f":
        return np.array_equal(found, wanted)
    largest = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
    return found.shape == wanted.shape and np.allclose(
        found, wanted, rtol=0, atol=TOLERANCE * largest, equal_nan=True
    )


def outcome(case, model, feed):
    try:
        wanted = plain_outputs(model, feed)
    except Exception:
        return "beyond the CPU provider"
    try:
        session = darknight.InferenceSession(model, **OPTIONS)
        found = session.run(None, feed)
    except Exception as error:
        return f"FAILED: {error}"
    # The CPU provider gets a few cases wrong, and a few others are random.
    right = agree(found, wanted) or agree(found, list(case.data_sets[0][1]))
    if not right and agree(plain_outputs(model, feed), wanted):
        return "FAILED: another result"
    return "offloaded" if darknight.report(session)["bytes_to_workers"] else "not offloaded"


def main():
    onnxruntime.set_default_logger_severity(4)
    counts = Counter()
    for case in all_cases():
        for form, model, feed in forms(case):
            result = outcome(case, model, feed)
            counts[form, result.partition(":")[0]] += 1
            if result.startswith("FAILED"):
                print(f"{case.name}, {form}: {result}", flush=True)
    for (form, result), count in sorted(counts.items()):
        print(f"{count:5} {form}: {result}")
    sys.exit(any(result == "FAILED" for _, result in counts))


if __name__ == "__main__":
    main()
