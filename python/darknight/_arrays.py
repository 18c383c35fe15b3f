"""NumPy arrays to and from the library's tensors."""

import ctypes
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

from ._handles import logger
from ._library import NamedTensor, Shape, encode, function
from .errors import InputError

Array: TypeAlias = npt.NDArray[Any]

# By dk_type, which numbers them as ONNX does.
DTYPES = {
    1: "float32",
    2: "uint8",
    3: "int8",
    4: "uint16",
    5: "int16",
    6: "int32",
    7: "int64",
    9: "bool",
    10: "float16",
    11: "float64",
    12: "uint32",
    13: "uint64",
}
_NUMBERS = {name: number for number, name in DTYPES.items()}
CHECKED_ELEMENTS = 2**24


def as_array(value: Any, what: str) -> Array:
    """Copies nothing that is already an array."""
    if hasattr(value, "detach"):  # a PyTorch tensor, which may be part of a graph
        value = value.detach().cpu()
        value = value.float() if str(value.dtype) == "torch.bfloat16" else value
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} holds {array.dtype}; give real numbers or booleans")
    return array


def row_major(array: Array) -> Array:
    name = array.dtype.name if array.dtype.name in _NUMBERS else "float64"
    return np.require(array, name, ["C", "A"])


def to_tensor(name: str, array: Array) -> NamedTensor:
    """The tensor points into `array`, which must be from row_major."""
    kind = _NUMBERS[array.dtype.name]
    return NamedTensor(encode(name), kind, Shape.of(array.shape), array.ctypes.data)


def warn_of_float32_loss(array: Array, what: str) -> None:
    """Reads at most CHECKED_ELEMENTS, in whole rows, so that a mapped array is never loaded."""
    if array.dtype.itemsize < 4 or array.dtype == np.float32:
        return
    rows = row_major(array[:: -(-array.size // CHECKED_ELEMENTS)])
    try:
        function("tensor_check_float32")(to_tensor(what, rows.reshape(len(rows), -1)))
    except InputError as loss:
        logger.warning("%s: %s", what, loss)


def from_tensor(tensor: NamedTensor) -> Array:
    array = np.empty(tensor.shape.lengths(), DTYPES[tensor.type])
    if array.size:
        ctypes.memmove(array.ctypes.data, tensor.data, array.nbytes)
    return array
