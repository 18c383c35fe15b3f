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


def plain_session(model):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(model.SerializeToString(), options)


def plain_outputs(model, feed):
    return plain_session(model).run(None, feed)


def assert_agrees(session, model, tolerance=3e-3, **feed):
    """With ONNX Runtime's CPU provider. Returns the report."""
    for found, wanted in zip(session.run(None, feed), plain_outputs(model, feed), strict=True):
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        found, wanted = found.astype(np.float64), wanted.astype(np.float64)
        assert np.linalg.norm(found - wanted) <= tolerance * np.linalg.norm(wanted)
    return darknight.report(session)


def checked(model, options=ONE_WORKER, **feed):
    return assert_agrees(darknight.InferenceSession(model, **options), model, **feed)
