"""Private, verified neural networks on untrusted accelerators."""

import importlib
from typing import TYPE_CHECKING

from . import _library
from ._provider import InferenceSession, register, report
from ._session import NodeArg, Session, plan
from ._torch import from_torch
from ._training import Step, Training, train
from .errors import (
    CancelledError,
    Error,
    InputError,
    IntegrityError,
    PrivacyError,
    ResourceError,
    UsageError,
    WorkerError,
)

__all__ = [
    "CancelledError",
    "Error",
    "InferenceSession",
    "InputError",
    "IntegrityError",
    "NodeArg",
    "PrivacyError",
    "ResourceError",
    "Session",
    "Step",
    "Training",
    "UsageError",
    "WorkerError",
    "attest",
    "from_torch",
    "plan",
    "register",
    "report",
    "train",
]

if TYPE_CHECKING:
    from . import attest

    __version__: str
else:
    # On demand: importing the package loads no library, and attest also runs as a program.
    def __getattr__(name):
        if name == "attest":
            return importlib.import_module(".attest", __name__)
        if name == "__version__":
            return _library.decode(_library.function("version")())
        raise AttributeError(f"module 'darknight' has no attribute {name!r}")
