"""darknight.h for ctypes, which releases the GIL for each call."""

import ctypes
import functools
import json
import os
from collections.abc import Callable, Sequence
from ctypes import (
    CFUNCTYPE,
    POINTER,
    Structure,
    c_char_p,
    c_double,
    c_int,
    c_int64,
    c_size_t,
    c_uint64,
    c_void_p,
)
from pathlib import Path
from typing import Any

from .errors import BY_STATUS, Error, InputError, ResourceError, UsageError

NATIVE_FOLDER = Path(__file__).parent / "_native"
MAX_RANK = 8
OK, CANCELLED = 0, 7


class Shape(Structure):
    _fields_ = [("rank", c_int), ("dims", c_int64 * MAX_RANK)]

    @classmethod
    def of(cls, lengths: Sequence[int]) -> "Shape":
        if len(lengths) > MAX_RANK:
            raise InputError(f"an array has {len(lengths)} axes, and the limit is {MAX_RANK}")
        return cls(len(lengths), tuple(lengths))

    def lengths(self) -> tuple[int, ...]:
        return tuple(self.dims[: max(self.rank, 0)])


class Port(Structure):
    _fields_ = [
        ("name", c_char_p),
        ("type", c_int),
        ("shape", Shape),
        ("axis_names", c_char_p * MAX_RANK),
    ]


class NamedTensor(Structure):
    _fields_ = [("name", c_char_p), ("type", c_int), ("shape", Shape), ("data", c_void_p)]


class StepRecord(Structure):
    _fields_ = [
        ("step", c_uint64),
        ("epoch", c_uint64),
        ("learning_rate", c_double),
        ("loss", c_double),
        ("accuracy", c_double),
        ("test_loss", c_double),
        ("test_accuracy", c_double),
    ]


NoticeFunction = CFUNCTYPE(None, c_void_p, c_char_p)
ExampleFunction = CFUNCTYPE(c_int, c_void_p, c_size_t, c_uint64, POINTER(c_void_p), c_void_p)
ProgressFunction = CFUNCTYPE(c_int, c_void_p, POINTER(StepRecord), c_uint64)


class Field(Structure):
    _fields_ = [("name", c_char_p), ("shape", Shape)]


class Examples(Structure):
    _fields_ = [
        ("count", c_size_t),
        ("inputs", POINTER(Field)),
        ("input_count", c_size_t),
        ("target", Field),
        ("read", ExampleFunction),
        ("user", c_void_p),
    ]


class ExpectedServer(Structure):
    _fields_ = [
        ("nonce", c_char_p),
        ("tls_key", c_char_p),
        ("model_hash", c_char_p),
        ("worker_keys", POINTER(c_char_p)),
        ("attested", c_int),
    ]


def _check(status: int) -> None:
    if status != OK:
        raise BY_STATUS.get(status, Error)(decode(function("last_error")()))


_handle = c_void_p
_made = POINTER(c_void_p)
_tensors = POINTER(NamedTensor)
_examples = POINTER(Examples)

# The result, then the arguments. A result of _check is a dk_status, which is raised.
_PROTOTYPES: dict[str, tuple[Any, ...]] = {
    "version": (c_char_p,),
    "last_error": (c_char_p,),
    "text_free": (None, c_void_p),
    "options_new": (_check, _made),
    "options_free": (None, _handle),
    "options_set": (_check, _handle, c_char_p, c_char_p),
    "options_on_notice": (None, _handle, NoticeFunction, c_void_p),
    "model_open": (_check, c_char_p, _made),
    "model_open_lean": (_check, c_char_p, _made),
    "model_close": (None, _handle),
    "model_inputs": (POINTER(Port), _handle, POINTER(c_size_t)),
    "model_outputs": (POINTER(Port), _handle, POINTER(c_size_t)),
    "model_metadata": (c_char_p, _handle, c_char_p),
    "plan": (_check, _handle, _handle, POINTER(Shape), _made),
    "session_open_tensors": (_check, _handle, _handle, _tensors, c_size_t, _made),
    "session_close": (None, _handle),
    "session_prepare": (_check, _handle, c_size_t),
    "session_run_tensors": (_check, _handle, _tensors, c_size_t, POINTER(_tensors)),
    "session_cancel": (None, _handle),
    "session_report": (_check, _handle, _made),
    "tensor_check_float32": (_check, _tensors),
    "tensors_free": (None, _tensors),
    "recipe_new": (_check, _made),
    "recipe_free": (None, _handle),
    "recipe_set": (_check, _handle, c_char_p, c_char_p),
    "trainer_open_examples": (_check, _handle, _handle, _handle, _examples, _examples, _made),
    "trainer_metric": (c_char_p, _handle),
    "trainer_close": (None, _handle),
    "trainer_run": (_check, _handle, ProgressFunction, c_void_p),
    "trainer_cancel": (None, _handle),
    "trainer_history": (POINTER(StepRecord), _handle, POINTER(c_size_t)),
    "trainer_annotate": (_check, _handle, c_char_p, c_char_p),
    "trainer_lock_output": (_check, _handle, c_char_p),
    "trainer_save": (_check, _handle, c_char_p),
    "trainer_report": (_check, _handle, _made),
    "statement_check": (_check, c_char_p, POINTER(ExpectedServer), _handle),
}


@functools.cache
def _load() -> ctypes.CDLL:
    name, checkout = "libdarknight.so.0", NATIVE_FOLDER.parent.parent.parent
    folders = [NATIVE_FOLDER] + [checkout / "build"] * (checkout / "include/darknight").is_dir()
    found = (folder / "lib" / name for folder in folders if (folder / "lib" / name).exists())
    path = os.environ.get("DARKNIGHT_LIBRARY") or next(found, name)
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise ResourceError(
            f"cannot load darknight's library: {error}. Install the system libraries that "
            "docs/install.md lists, or set DARKNIGHT_LIBRARY to the path of libdarknight.so"
        ) from None


@functools.cache
def function(name: str) -> Callable[..., Any]:
    """The C function dk_NAME."""
    try:
        found = _load()[f"dk_{name}"]
    except AttributeError as error:
        raise ResourceError(f"{error}; that library is older than this package") from None
    found.restype, *arguments = _PROTOTYPES[name]
    found.argtypes = arguments
    return found


def make(name: str, *arguments: object) -> c_void_p:
    """Calls a function that returns a pointer through its last argument."""
    made = c_void_p()
    function(name)(*arguments, made)
    return made


def read_list(name: str, handle: c_void_p) -> list[Any]:
    """The structures of a function that returns an array and its length. They are not copies."""
    count = c_size_t()
    first = function(name)(handle, count)
    return [first[index] for index in range(count.value)]


def read_json(name: str, *arguments: object) -> dict[str, Any]:
    text = make(name, *arguments)
    try:
        document: dict[str, Any] = json.loads(ctypes.string_at(text))
        return document
    finally:
        function("text_free")(text)


def encode(text: str | os.PathLike[str]) -> bytes:
    encoded = text.encode(errors="surrogateescape") if isinstance(text, str) else os.fsencode(text)
    if b"\0" in encoded:
        raise UsageError(f"{text!r} holds a null character")
    return encoded


def decode(text: bytes) -> str:
    return text.decode(errors="surrogateescape")
