"""Models, options and recipes of the C library. Each lives until its ExitStack is closed."""

import logging
import numbers
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from ctypes import c_void_p
from typing import Protocol, TypeAlias

import numpy as np

from ._library import NoticeFunction, decode, encode, function, make
from .errors import UsageError


class Serializable(Protocol):
    def SerializeToString(self) -> bytes: ...


Path: TypeAlias = str | os.PathLike[str]
Model: TypeAlias = Path | bytes | Serializable
Option: TypeAlias = Path | float | Sequence[Path | float] | None

REPEATABLE = ("keep", "worker", "trust", "drill")
COMMA_SEPARATED = ("freeze", "lora_targets", "class_weights")

logger = logging.getLogger("darknight")
_log_notice = NoticeFunction(lambda _, line: logger.warning("%s", decode(line)))


def open_model(stack: ExitStack, model: Model, lean: bool = False) -> c_void_p:
    if not isinstance(model, str | os.PathLike):
        model = _in_memory_file(stack, model)
    handle = make("model_open_lean" if lean else "model_open", encode(model))
    stack.callback(function("model_close"), handle)
    return handle


def _in_memory_file(stack: ExitStack, model: object) -> str:
    """Keeps weights that were never on a disk away from it."""
    if hasattr(model, "SerializeToString"):
        model = model.SerializeToString()
    if not isinstance(model, bytes | bytearray | memoryview):
        raise UsageError(
            f"a model is a path, bytes or an onnx.ModelProto, not {type(model).__name__}; "
            "darknight.from_torch converts a torch.nn.Module"
        )
    file = stack.enter_context(os.fdopen(os.memfd_create("model.onnx"), "wb"))
    file.write(model)
    file.flush()
    return f"/proc/self/fd/{file.fileno()}"


def option_texts(name: str, value: object) -> list[bytes]:
    if value is None:
        return []
    if hasattr(value, "tolist") and name == "class_weights":  # an array or a tensor
        value = [f"{weight:.7g}" for weight in np.ravel(value.tolist())]
    if isinstance(value, bool | np.bool_):
        return [b"true" if value else b"false"]
    if isinstance(value, numbers.Real):
        return [str(value).encode()]
    if isinstance(value, str | os.PathLike):
        return [encode(value)]
    if isinstance(value, list | tuple) and name in (*REPEATABLE, *COMMA_SEPARATED):
        texts = [text for item in value for text in option_texts(name, item)]
        if not texts and name == "worker":
            raise UsageError("the list of workers is empty; leave it out to start local ones")
        return [b",".join(texts)] if texts and name in COMMA_SEPARATED else texts
    raise UsageError(f"{name} takes one text, path, number or boolean, not {type(value).__name__}")


def _set(kind: str, handle: c_void_p, name: str, value: object) -> None:
    for text in option_texts(name, value):
        function(f"{kind}_set")(handle, encode(name.replace("_", "-")), text)


def open_options(stack: ExitStack, options: Mapping[str, object]) -> c_void_p:
    handle = make("options_new")
    stack.callback(function("options_free"), handle)
    function("options_on_notice")(handle, _log_notice, None)
    for name, value in options.items():
        _set("options", handle, name, value)
    return handle


def open_recipe(stack: ExitStack, settings: Mapping[str, object]) -> tuple[c_void_p, c_void_p]:
    """Returns options and a recipe. The library knows which names are whose."""
    options = open_options(stack, {})
    recipe = make("recipe_new")
    stack.callback(function("recipe_free"), recipe)
    for name, value in settings.items():
        for kind, handle in (("recipe", recipe), ("options", options)):
            try:
                _set(kind, handle, name, value)
                break
            except UsageError as error:
                if not str(error).startswith("there is no "):
                    raise
        else:
            raise UsageError(f"there is no setting {name!r}; see 'darknight help train'")
    return options, recipe
