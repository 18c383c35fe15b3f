"""What the provider's tests share."""

import numpy as np
import onnxruntime
from onnx import helper

import darknight

ONE_WORKER = {"scheme": "lattice", "workers": 1, "offload": "all", "cache": "none"}


def normal(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def mlp(net, x, *widths):
    for inputs, outputs in zip(widths, widths[1:], strict=False):
        x = net.Tanh(net.Add(net.MatMul(x, net.weights(outputs, inputs).T), net.weights(outputs)))
    return x


def with_input(model, name, element, shape):
    model.graph.input.append(helper.make_tensor_value_info(name, element, shape))
    return model


def plain_outputs(model, feed):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return session.run(None, feed)


def assert_agrees(session, model, tolerance=3e-3, **feed):
    """With ONNX Runtime's CPU provider. Returns the report."""
    for found, wanted in zip(session.run(None, feed), plain_outputs(model, feed), strict=True):
        assert found.shape == wanted.shape
        assert np.linalg.norm(found - wanted) <= tolerance * np.linalg.norm(wanted)
    return darknight.report(session)


def checked(model, options=ONE_WORKER, **feed):
    return assert_agrees(darknight.InferenceSession(model, **options), model, **feed)
