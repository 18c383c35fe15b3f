"""Training on NumPy arrays."""

import ctypes
import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ._arrays import Array, as_array, warn_of_float32_loss
from ._handles import Model, Option, Path, open_model, open_recipe
from ._library import (
    CANCELLED,
    OK,
    ProgressFunction,
    SampleFunction,
    Samples,
    Shape,
    StepRecord,
    encode,
    function,
    make,
    read_json,
    read_list,
)
from ._runner import Stop, call_once
from .errors import InputError, UsageError


@dataclass(frozen=True)
class Step:
    """Steps and epochs count from 1. Test figures come after each epoch and the last step."""

    step: int
    epoch: int
    learning_rate: float
    loss: float
    accuracy: float
    test_loss: float | None
    test_accuracy: float | None


@dataclass(frozen=True)
class Training:
    history: list[Step]
    report: dict[str, Any]


def _step(record: StepRecord) -> Step:
    tested = not math.isnan(record.test_accuracy)
    return Step(
        record.step,
        record.epoch,
        record.learning_rate,
        record.loss,
        record.accuracy,
        record.test_loss if tested else None,
        record.test_accuracy if tested else None,
    )


class _Callbacks:
    """Carries an exception past the library, which knows only statuses."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    def guard(self, callback: Callable[..., object]) -> Callable[..., int]:
        def guarded(_user: object, *arguments: object) -> int:
            try:
                callback(*arguments)
            except BaseException as error:
                self.error = self.error or error
                return CANCELLED
            return OK

        return guarded

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        if self.error:
            raise self.error from None


def _labels(y: npt.ArrayLike, count: int, which: str) -> Array:
    labels = as_array(y, f"the {which} y")
    if labels.shape not in ((count,), (count, 1)):
        raise InputError(
            f"the {which} y has the shape {labels.shape}; give one class number for each of the "
            f"{count} samples"
        )
    values = labels.astype(np.float64).reshape(count)
    if not np.all((values >= 0) & (values < 2**32) & (values == np.floor(values))):
        raise InputError(f"the {which} y must hold whole class numbers, from 0")
    return values.astype(np.uint32)


def _samples(x: npt.ArrayLike, y: npt.ArrayLike, which: str, callbacks: _Callbacks) -> Samples:
    inputs = as_array(x, f"the {which} x")
    if inputs.ndim == 0 or inputs.size == 0:
        raise InputError(f"the {which} x has the shape {inputs.shape}, so it holds no samples")
    labels = _labels(y, len(inputs), which)
    warn_of_float32_loss(inputs, f"the {which} x")

    # One sample at a time, so a memory-mapped array is never loaded whole.
    def read(index: int, _variation: int, destination: int, label: Any) -> None:
        sample = np.ascontiguousarray(inputs[index], np.float32)
        ctypes.memmove(destination, sample.ctypes.data, sample.nbytes)
        label[0] = int(labels[index])

    return Samples(len(inputs), Shape.of(inputs.shape[1:]), SampleFunction(callbacks.guard(read)))


def _check_output(output: Path, model: Model) -> None:
    """Finds out now, and not after hours, that the result could not be saved."""
    folder = os.path.dirname(os.path.realpath(output))
    if os.path.isdir(output) or not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"cannot write {os.fspath(output)!r}; name a file in a writable folder")
    if isinstance(model, str | os.PathLike) and os.path.realpath(model) == os.path.realpath(output):
        raise UsageError(f"{os.fspath(output)!r} is read by this run; write to another file")


def train(
    model: Model,
    x: npt.ArrayLike,
    y: npt.ArrayLike,
    *,
    output: Path,
    test: tuple[npt.ArrayLike, npt.ArrayLike] | None = None,
    labels: Sequence[str] | None = None,
    progress: Callable[[Step], object] | None = None,
    **settings: Option,
) -> Training:
    """Trains a classifier on the samples `x` and their class numbers `y`, and saves it as `output`.

    `labels` names the classes in the saved model. `progress` is called after each step, on another
    thread; an exception from it ends the run. The settings are those of `darknight train`, with
    underscores: `epochs=10`, `weight_decay=5e-4`, `checkpoint="run.checkpoint"`.
    """
    path = encode(output)
    _check_output(output, model)
    if labels is not None and (
        isinstance(labels, str) or any(len(name.strip().splitlines()) != 1 for name in labels)
    ):
        raise UsageError("labels must be a list of class names, each of one line")
    callbacks = _Callbacks()
    data = _samples(x, y, "training", callbacks)
    test_data = None if test is None else _samples(*test, "test", callbacks)
    # ctypes passes a null function for one that is made from nothing.
    on_step = (
        ProgressFunction(callbacks.guard(lambda record, _steps: progress(_step(record[0]))))
        if progress
        else ProgressFunction()
    )

    def work(stop: Stop) -> Training:
        with callbacks, ExitStack() as stack:
            options, recipe = open_recipe(stack, settings)
            opened = open_model(stack, model)
            trainer = make("trainer_open", opened, options, recipe, data, test_data)
            stack.callback(function("trainer_close"), trainer)
            function("trainer_lock_output")(trainer, path)
            if labels is not None:
                names = encode("\n".join(labels))
                function("trainer_annotate")(trainer, b"darknight.labels", names)
            with stop.through(lambda: function("trainer_cancel")(trainer)):
                function("trainer_run")(trainer, on_step, None)
                function("trainer_save")(trainer, path)
            history = [_step(record) for record in read_list("trainer_history", trainer)]
            return Training(history, read_json("trainer_report", trainer))

    return call_once(work)
