"""Inference, in the manner of ONNX Runtime's InferenceSession."""

import operator
import weakref
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from ctypes import POINTER, c_void_p
from dataclasses import dataclass
from typing import Any

import numpy.typing as npt

from ._arrays import DTYPES, Array, as_array, from_tensor, row_major, to_tensor
from ._handles import Model, Option, open_model, open_options
from ._library import NamedTensor, Port, Shape, decode, encode, function, make, read_json, read_list
from ._runner import Runner, Stop, call_once
from .errors import UsageError


@dataclass(frozen=True)
class NodeArg:
    """An input or output. A free axis is its name, or None."""

    name: str
    type: str
    shape: list[int | str | None]


def _describe(port: Port) -> NodeArg:
    element = DTYPES.get(port.type, "undefined")
    element = {"float32": "float", "float64": "double"}.get(element, element)
    shape = [
        length if length >= 0 else decode(name) if name else None
        for length, name in zip(port.shape.lengths(), port.axis_names, strict=False)
    ]
    return NodeArg(decode(port.name), f"tensor({element})", shape)


class _Native:
    """A session's handles. Only its runner's thread touches them."""

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._session: c_void_p | None = None

    def open(self, model: Model, options: Mapping[str, Option]) -> None:
        self._options = open_options(self._stack, options)
        self.model = open_model(self._stack, model, lean=bool(options.get("trusted_memory")))
        self._stack.callback(self._disconnect)
        self.session()

    def close(self) -> None:
        self._stack.close()

    def session(self) -> c_void_p:
        if self._session is None:
            self._session = make("session_open_tensors", self.model, self._options, None, 0)
        return self._session

    def _disconnect(self) -> None:
        session, self._session = self._session, None
        if session:
            function("session_close")(session)

    def call(self, stop: Stop, name: str, *arguments: object) -> None:
        session = self.session()
        try:
            with stop.through(lambda: function("session_cancel")(session)):
                function(name)(session, *arguments)
        finally:
            # A cancelled session refuses all later runs, so the next one gets a new session.
            if stop.delivered:
                self._disconnect()

    def run(self, stop: Stop, arrays: Mapping[str, Array], wanted: Sequence[int]) -> list[Array]:
        inputs = (NamedTensor * len(arrays))(*(to_tensor(*item) for item in arrays.items()))
        outputs = POINTER(NamedTensor)()
        try:
            self.call(stop, "session_run_tensors", inputs, len(inputs), outputs)
            return [from_tensor(outputs[index]) for index in wanted]
        finally:
            function("tensors_free")(outputs)

    def ports(self, name: str) -> list[NodeArg]:
        return [_describe(port) for port in read_list(name, self.model)]


class Session:
    """A model and its workers.

    `model` is a path, the bytes of an ONNX file or an onnx.ModelProto; external data needs a path.
    The options are those of `darknight infer`, with underscores: `scheme="slalom"`, `k=4`,
    `worker=["gpu1:7411", ...]`. Threads may share a session; their runs take turns.
    """

    def __init__(self, model: Model, **options: Option) -> None:
        native = self._native = _Native()
        self._runner = Runner(native.close)
        # The collector may run on any thread, even one of the library's, so it must not wait.
        weakref.finalize(self, self._runner.close, wait=False)
        try:
            self._runner.call(lambda _: native.open(model, options))
            self._inputs = self._runner.call(lambda _: native.ports("model_inputs"))
            self._outputs = self._runner.call(lambda _: native.ports("model_outputs"))
        except BaseException:
            self._runner.close(wait=False)
            raise

    def get_inputs(self) -> list[NodeArg]:
        return list(self._inputs)

    def get_outputs(self) -> list[NodeArg]:
        return list(self._outputs)

    def metadata(self, key: str) -> str | None:
        """An entry of the model's metadata, such as "darknight.labels"."""
        native = self._native
        value = self._runner.call(lambda _: function("model_metadata")(native.model, encode(key)))
        return None if value is None else decode(value)

    def run(
        self, output_names: Sequence[str] | None, input_feed: Mapping[str, npt.ArrayLike]
    ) -> list[Array]:
        """Returns the named outputs, or all of them for None."""
        if not isinstance(input_feed, Mapping) or not all(isinstance(n, str) for n in input_feed):
            names = ", ".join(f"{port.name!r}: ..." for port in self._inputs)
            raise UsageError(f"give the inputs by name: run(None, {{{names}}})")
        wanted = self._find_outputs(output_names)
        arrays = {
            name: row_major(as_array(value, f"input {name!r}"))
            for name, value in input_feed.items()
        }
        native = self._native
        return self._runner.call(lambda stop: native.run(stop, arrays, wanted))

    def _find_outputs(self, names: Sequence[str] | None) -> list[int]:
        known = [port.name for port in self._outputs]
        if isinstance(names, str):
            raise UsageError(f"give the outputs as a list: [{names!r}]")
        for name in names or ():
            if name not in known:
                raise UsageError(f"the model has no output {name!r}; it has {known}")
        return [known.index(name) for name in names or known]

    def prepare(self, samples: int) -> None:
        """Under slalom, stocks the pads for so many samples ahead of need."""
        count, native = operator.index(samples), self._native
        if not 0 <= count < 2**63:
            raise UsageError(f"cannot prepare for {count} samples")
        self._runner.call(lambda stop: native.call(stop, "session_prepare", count))

    def report(self) -> dict[str, Any]:
        """Times, traffic, faults and privacy figures since the start or the last cancelled run."""
        native = self._native
        return self._runner.call(lambda _: read_json("session_report", native.session()))

    def cancel(self) -> None:
        """Makes the runs that other threads have begun raise CancelledError."""
        self._runner.cancel()

    def close(self) -> None:
        """Waits for the runs under way, then stops the local workers."""
        self._runner.close(wait=True)

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> str:
        raise TypeError("a Session cannot be copied or pickled; open one in each process")


def plan(
    model: Model, sample_shape: Sequence[int] | None = None, **options: Option
) -> dict[str, Any]:
    """Where each node would run and what a worker could learn. Starts and contacts no worker.

    `sample_shape` leaves out the batch axis, and is needed only if the model's shape is free.
    """
    sample = None if sample_shape is None else Shape.of(sample_shape)

    def work(_: Stop) -> dict[str, Any]:
        with ExitStack() as stack:
            settings = open_options(stack, options)
            opened = open_model(stack, model, lean=bool(options.get("trusted_memory")))
            return read_json("plan", opened, settings, sample)

    return call_once(work)
