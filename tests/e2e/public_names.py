"""Lists the names that users may rely on: public_names.py BIN_DIR PYTHON_DIR"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.server import running_server

STORED = Path(__file__).parent / "checkpoint1"
MODEL = STORED / "model.onnx"
# A server lists no routes, so these are tried.
ROUTES = """/v2 /v2/health/live /v2/health/ready /v2/attestation /metrics /v2/models/net
    /v2/models/net/ready /v2/models/net/config /v2/models/net/infer /v2/models/net/versions/1
    /v2/models/net/versions/1/ready /v2/models/net/versions/1/infer""".split()
LIST_PYTHON_NAMES = """
import inspect, darknight
def walk(path, thing):
    print(path)
    if inspect.isfunction(thing) or inspect.isclass(thing) and not issubclass(thing, Exception):
        for parameter in inspect.signature(thing).parameters.keys() - {"self"}:
            print(f"{path}({parameter})")
    if inspect.isclass(thing) or inspect.ismodule(thing):
        for name, member in vars(thing).items():
            home = getattr(member, "__module__", "darknight")
            if name[0] != "_" and home.startswith("darknight") and not inspect.ismodule(member):
                if inspect.isclass(thing) or callable(member):
                    walk(f"{path}.{name}", member)
for name in darknight.__all__:
    walk(f"darknight.{name}", getattr(darknight, name))
"""


def output_of(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def symbols(bin_dir):
    library = bin_dir.parent / "lib" / "libdarknight.so"
    return re.findall(r"^dk_\w+", output_of("nm", "-Dj", "--defined-only", library), re.M)


def flags(text):
    return re.findall(r"^  (--?[a-z][\w-]*)", text, re.M)


def commands_and_flags(bin_dir):
    for command in re.findall(r"^  ([a-z]+) ", output_of(bin_dir / "darknight", "help"), re.M):
        yield command
        yield from (
            f"{command} {f}" for f in flags(output_of(bin_dir / "darknight", "help", command))
        )
    yield from (f"worker {f}" for f in flags(output_of(bin_dir / "darknight-worker", "--help")))


def fields(path, value):
    yield path
    if isinstance(value, dict):
        for name, member in value.items():
            yield from fields(f"{path}.{name}", member)
    for member in value if isinstance(value, list) else []:
        yield from fields(path, member)


def report_fields(bin_dir, folder):
    program, report = bin_dir / "darknight", folder / "report.json"
    data = STORED / "data.npz"
    np.save(folder / "x.npy", np.load(data)["x"])
    infer = ["infer", MODEL, folder / "x.npy", "-k", "1", "--scheme"]
    train = ["train", MODEL, "--data", data, "--steps", "1", "--batch", "4", "--scheme"]
    for run in (
        [*infer, "exact", "--drill", "change:1"],
        [*infer, "gaussian"],
        [*infer, "slalom"],
        [*train, "exact"],
        [*train, "gaussian", "-k", "1", "--accept-leak"],
    ):
        output_of(program, *run, "--offload", "all", "-o", folder / "out", "--report", report)
        yield from fields(run[0], json.loads(report.read_text()))
    plan = output_of(program, "plan", MODEL, "--json", "--scheme", "exact", "--offload", "all")
    yield from fields("plan", json.loads(plan))


def routes(bin_dir, folder):
    with running_server(bin_dir, MODEL, folder, "--scheme", "trusted") as server:
        for route in ROUTES:
            body = (b"{}", {}) if route.endswith("infer") else None
            if server.ask(route, body).status not in (404, 405):
                yield f"{'POST' if body else 'GET'} {route}"
        yield from (f"/metrics {name.partition('{')[0]}" for name in server.metrics())
        evidence = server.ask(f"/v2/attestation?nonce={'0' * 64}").json()
        evidence["statement"] = json.loads(evidence["statement"])
        yield from fields("/v2/attestation evidence", evidence)


def public_names(bin_dir, python_dir):
    environment = {**os.environ, "PYTHONPATH": str(python_dir), "PYTHONDONTWRITEBYTECODE": "1"}
    with tempfile.TemporaryDirectory() as folder:
        kinds = {
            "symbol": symbols(bin_dir),
            "python": output_of(sys.executable, "-c", LIST_PYTHON_NAMES, env=environment).split(),
            "command": commands_and_flags(bin_dir),
            "report": report_fields(bin_dir, Path(folder)),
            "route": routes(bin_dir, Path(folder)),
        }
        return {f"{kind} {name}" for kind, names in kinds.items() for name in names}


if __name__ == "__main__":
    print(*sorted(public_names(Path(sys.argv[1]), Path(sys.argv[2]))), sep="\n")
