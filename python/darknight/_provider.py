"""darknight as an execution provider of ONNX Runtime."""

import json
import os
import re
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ._handles import Model, Option, option_texts
from ._library import NATIVE_FOLDER, decode
from .errors import BY_STATUS, ResourceError, UsageError

if TYPE_CHECKING:
    import onnxruntime

NAME = "DarknightExecutionProvider"
LIBRARY = "libdarknight_provider.so"
CHECKOUT_FOLDER = Path(__file__).parents[2] / "build" / "lib"
SYSTEM_FOLDERS = (Path("/usr/local/lib"), Path("/usr/lib"))

_registering = threading.Lock()


def _onnxruntime() -> ModuleType:
    advice = "the provider needs onnxruntime 1.23 or later: pip install --upgrade onnxruntime"
    try:
        import onnxruntime
    except ImportError:
        raise ResourceError(advice) from None
    if [int(part) for part in onnxruntime.__version__.split(".")[:2]] < [1, 23]:
        raise ResourceError(advice)
    module: ModuleType = onnxruntime
    return module


def _find_library() -> Path:
    chosen = os.environ.get("DARKNIGHT_LIBRARY")
    usual = (NATIVE_FOLDER / "lib", CHECKOUT_FOLDER, *SYSTEM_FOLDERS)
    for folder in (Path(chosen).parent,) if chosen else usual:
        if (folder / LIBRARY).exists():
            return (folder / LIBRARY).resolve()
    raise ResourceError(
        f"this darknight was built without ONNX Runtime's headers, so it has no {LIBRARY}; run "
        "'make provider' in a checkout, or install the wheel that 'make wheel' builds"
    )


def _devices(runtime: ModuleType) -> list[object]:
    with _registering:
        if all(device.ep_name != NAME for device in runtime.get_ep_devices()):
            runtime.register_execution_provider_library(NAME, str(_find_library()))
    return [device for device in runtime.get_ep_devices() if device.ep_name == NAME]


def register() -> str:
    """Makes "DarknightExecutionProvider" usable in ONNX Runtime's `providers`, and returns that."""
    runtime = _onnxruntime()
    _devices(runtime)
    if NAME not in runtime.get_available_providers():
        raise ResourceError(
            f"onnxruntime {runtime.__version__} cannot choose a plugin by name, and would run "
            "without it; upgrade to 1.25 or later, or use darknight.InferenceSession"
        )
    return NAME


@contextmanager
def _own_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        ours = re.search(r"darknight \(status (\d)\): (.*)", str(error))
        if not ours:
            raise
        raise BY_STATUS[int(ours[1])](ours[2]) from None


def _provider_options(options: Mapping[str, Option]) -> dict[str, str]:
    given = {name: list(map(decode, option_texts(name, value))) for name, value in options.items()}
    return {name: json.dumps(texts) for name, texts in given.items()}


def InferenceSession(
    model: Model, sess_options: "onnxruntime.SessionOptions | None" = None, **options: Option
) -> "onnxruntime.InferenceSession":
    """An onnxruntime.InferenceSession on darknight's provider. The options are those of Session."""
    runtime = _onnxruntime()
    devices, ours = _devices(runtime), _provider_options(options)
    providers: list[object] | None = [(NAME, ours), "CPUExecutionProvider"]
    if sess_options is None:
        sess_options = runtime.SessionOptions()
        threads = str(options.get("threads"))
        sess_options.intra_op_num_threads = min(int(threads), 256) if threads.isdecimal() else 1
        sess_options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # Before 1.25 a plugin cannot be chosen by name. This other way changes the caller's options.
    if NAME not in runtime.get_available_providers():
        sess_options.add_provider_for_devices(devices, ours)
        providers = None
    source = model.SerializeToString() if hasattr(model, "SerializeToString") else model
    with _own_errors():
        session = runtime.InferenceSession(source, sess_options, providers, enable_fallback=0)
    if NAME not in session.get_providers():
        raise ResourceError(f"ONNX Runtime {runtime.__version__} did not load {NAME}")
    return session


def report(session: "onnxruntime.InferenceSession") -> dict[str, Any]:
    """Times, traffic, faults and privacy figures of the session's runs so far."""
    if NAME not in getattr(session, "get_providers", tuple)():
        raise UsageError(
            f"this is no ONNX Runtime session on {NAME}; a darknight.Session has its own report()"
        )
    if not hasattr(session, "set_ep_dynamic_options"):
        raise ResourceError("this onnxruntime cannot ask a provider for its report; upgrade it")
    with tempfile.TemporaryDirectory() as folder, _own_errors():
        path = Path(folder, "report.json")
        session.set_ep_dynamic_options({"darknight.report": str(path)})
        document: dict[str, Any] = json.loads(path.read_bytes())
    return document
