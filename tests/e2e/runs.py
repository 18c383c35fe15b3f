"""Fixtures for tests of sessions: small jobs, and ways to run them."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import pytest

from bench.reference import Reference
from bench.small_job import Chain, HeldRun, Job, small_classifier


@pytest.fixture(scope="session")
def small_job(tmp_path_factory):
    """Seven samples, so that most K leave a short last batch."""
    return Job(tmp_path_factory.mktemp("small"), small_classifier(), 7)


@pytest.fixture(scope="session")
def long_job(tmp_path_factory):
    return Job(tmp_path_factory.mktemp("long"), small_classifier(), HeldRun.SAMPLES)


@pytest.fixture(scope="session")
def lookup_job(tmp_path_factory):
    """A model that looks each of its four inputs up in a table, as a language model does."""
    folder, words = tmp_path_factory.mktemp("lookup"), 11
    chain = Chain(4).then("Cast", to=onnx.TensorProto.INT64)
    indices, chain.last = chain.last, chain.constant(words, 6, deviation=1)
    model = chain.then("Gather", indices).dense(24, 8).dense(8, 5).save(folder / "model.onnx")
    samples = np.random.default_rng(1).integers(words, size=(40, 4)).astype(np.float32)
    np.save(folder / "inputs.npy", samples)
    return SimpleNamespace(
        model=model,
        inputs=folder / "inputs.npy",
        samples=samples,
        expected=Reference(model).run(samples),
        words=words,
    )


@pytest.fixture(scope="session")
def run_job(darknight, tmp_path_factory):
    """Runs a job with every layer offloaded. `flags` are split at spaces; `more` are not."""

    def run(job, flags="", *more, inputs=None, record=False, expect=0, env=None):
        folder = tmp_path_factory.mktemp("run")
        output, report, seen = folder / "output.npy", folder / "report.json", folder / "seen"
        options = ["-o", output, "--report", report, *flags.split(), *more]
        options += [] if "--offload" in flags else ["--offload", "all"]
        options += ["--record", seen] if record else []
        result = darknight(
            "infer", job.model, inputs or job.inputs, *options, expect=expect, env=env
        )
        if expect:
            assert not output.exists() and not report.exists() and not result.stdout
            return SimpleNamespace(stderr=result.stderr, seen=seen)
        return SimpleNamespace(
            output=np.load(output),
            report=json.loads(report.read_text()),
            stderr=result.stderr,
            seen=seen,
        )

    return run


@pytest.fixture(scope="session")
def small_output(run_job, small_job):
    """What `exact` gives when nothing goes wrong."""
    return run_job(small_job, "-k 1").output


@pytest.fixture(scope="session")
def long_output(run_job, long_job):
    return run_job(long_job, "-k 1").output


@pytest.fixture(scope="session")
def run_bench(bin_dir):
    def run(module, *flags):
        return subprocess.run(
            [sys.executable, "-m", f"bench.{module}", *flags],
            cwd=Path(__file__).resolve().parents[2],
            env={**os.environ, "DK_BIN_DIR": str(bin_dir)},
            capture_output=True,
            text=True,
            check=False,
        )

    return run
