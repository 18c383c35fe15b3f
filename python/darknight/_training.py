"""Training on NumPy arrays."""

import ctypes
import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

from ._arrays import as_array, warn_of_float32_loss
from ._handles import Model, Option, Path, open_model, open_recipe
from ._library import (
    CANCELLED,
    OK,
    ExampleFunction,
    Examples,
    Field,
    ProgressFunction,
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

Inputs: TypeAlias = npt.ArrayLike | Mapping[str, npt.ArrayLike]


@dataclass(frozen=True)
class Step:
    """Steps and epochs count from 1. Test figures come after each epoch and the last step.

    Under the loss "mse", the mean absolute error `mae` takes the place of the accuracy.
    """

    step: int
    epoch: int
    learning_rate: float
    loss: float
    accuracy: float
    test_loss: float | None
    test_accuracy: float | None
    mae: float | None = None
    test_mae: float | None = None


@dataclass(frozen=True)
class Training:
    history: list[Step]
    report: dict[str, Any]


def _step(record: StepRecord, metric: bytes) -> Step:
    tested = not math.isnan(record.test_accuracy)
    test_loss, test_metric = (record.test_loss, record.test_accuracy) if tested else (None, None)
    start = record.step, record.epoch, record.learning_rate, record.loss
    if metric == b"mae":
        return Step(*start, math.nan, test_loss, None, record.accuracy, test_metric)
    return Step(*start, record.accuracy, test_loss, test_metric)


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


def _examples(x: Inputs, y: npt.ArrayLike, which: str, callbacks: _Callbacks) -> Examples:
    given = dict(x) if isinstance(x, Mapping) else {"x": x}
    if not given:
        raise InputError(f"the {which} x is empty; give an array for each of the model's inputs")
    inputs = [as_array(value, f"the {which} {name}") for name, value in given.items()]
    targets = as_array(y, f"the {which} y")
    for name, array in zip([*given, "y"], [*inputs, targets], strict=True):
        problem = f"the {which} {name} has the shape {array.shape}"
        if array.ndim == 0 or array.size == 0:
            raise InputError(f"{problem}, so it holds no samples")
        if len(array) != len(inputs[0]):
            raise InputError(f"{problem}; give a row for each of the {len(inputs[0])} samples")
        warn_of_float32_loss(array, f"the {which} {name}")

    # One sample at a time, so a memory-mapped array is never loaded whole.
    def read(index: int, _variation: int, places: Any, target: int) -> None:
        for array, place in zip([*inputs, targets], [*places[: len(inputs)], target], strict=True):
            sample = np.ascontiguousarray(array[index], np.float32)
            ctypes.memmove(place, sample.ctypes.data, sample.nbytes)

    fields = (Field * len(inputs))()
    for field, name, array in zip(fields, given, inputs, strict=True):
        field.name, field.shape = encode(name), Shape.of(array.shape[1:])
    target = Field(b"y", Shape.of(targets.shape[1:]))
    reader = ExampleFunction(callbacks.guard(read))
    return Examples(len(targets), fields, len(fields), target, reader)


def _check_output(output: Path, model: Model) -> None:
    """Finds out now, and not after hours, that the result could not be saved."""
    folder = os.path.dirname(os.path.realpath(output))
    if os.path.isdir(output) or not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"cannot write {os.fspath(output)!r}; name a file in a writable folder")
    if isinstance(model, str | os.PathLike) and os.path.realpath(model) == os.path.realpath(output):
        raise UsageError(f"{os.fspath(output)!r} is read by this run; write to another file")


def train(
    model: Model,
    x: Inputs,
    y: npt.ArrayLike,
    *,
    output: Path,
    test: tuple[Inputs, npt.ArrayLike] | None = None,
    labels: Sequence[str] | None = None,
    progress: Callable[[Step], object] | None = None,
    **settings: Option,
) -> Training:
    """Trains a model on the samples `x` and their targets `y`, and saves it as `output`.

    `x` is an array, or a mapping with one for each of the model's inputs. `y` holds class numbers,
    or with `loss="mse"` or `"bce"` is shaped like the model's output. Arrays may be memory-mapped.
    `test` is another pair `(x, y)`, measured after each epoch.

    `labels` names the classes in the saved model. `progress` is called after each step, on another
    thread; an exception from it ends the run. The settings are those of `darknight train`, with
    underscores: `epochs=10`, `class_weights=[1, 4]`, `checkpoint="run.checkpoint"`.
    """
    path = encode(output)
    _check_output(output, model)
    if labels is not None and (
        isinstance(labels, str) or any(len(name.strip().splitlines()) != 1 for name in labels)
    ):
        raise UsageError("labels must be a list of class names, each of one line")
    callbacks = _Callbacks()
    data = _examples(x, y, "training", callbacks)
    test_data = None if test is None else _examples(*test, "test", callbacks)

    def work(stop: Stop) -> Training:
        with callbacks, ExitStack() as stack:
            options, recipe = open_recipe(stack, settings)
            opened = open_model(stack, model)
            trainer = make("trainer_open_examples", opened, options, recipe, data, test_data)
            stack.callback(function("trainer_close"), trainer)
            function("trainer_lock_output")(trainer, path)
            metric = function("trainer_metric")(trainer)
            # ctypes passes a null function for one that is made from nothing.
            on_step = ProgressFunction()
            if progress:
                hear = callbacks.guard(lambda record, _steps: progress(_step(record[0], metric)))
                on_step = ProgressFunction(hear)
            if labels is not None:
                names = encode("\n".join(labels))
                function("trainer_annotate")(trainer, b"darknight.labels", names)
            with stop.through(lambda: function("trainer_cancel")(trainer)):
                function("trainer_run")(trainer, on_step, None)
                function("trainer_save")(trainer, path)
            history = [_step(record, metric) for record in read_list("trainer_history", trainer)]
            return Training(history, read_json("trainer_report", trainer))

    return call_once(work)
