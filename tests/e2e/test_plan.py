"""`darknight plan` tells what a run will do, and --trusted-memory bounds it."""

import json
import re

import numpy as np
import pytest

from bench.reference import relative_error
from bench.small_job import Chain, Job

pytest_plugins = ["runs"]


@pytest.fixture
def plan(darknight):
    def make(job, flags=""):
        return json.loads(darknight("plan", job.model, "--json", *flags.split()).stdout)

    return make


@pytest.fixture(scope="module")
def mixed_job(tmp_path_factory):
    """One heavy layer between two that are cheaper to compute than to blind."""
    chain = Chain(1, 16, 16).conv(1, 32, 1).then("Relu").conv(32, 32).then("Relu")
    return Job(tmp_path_factory.mktemp("mixed"), chain.conv(32, 32, group=32), 4)


def test_auto_offloads_only_what_pays(plan, run_job, mixed_job):
    planned = plan(mixed_job, "-k 2")
    convs = [node for node in planned["nodes"] if node["multiplies"]]
    assert [node["runs_on"] for node in convs] == ["trusted", "workers", "trusted"]
    assert [node["multiplies"] for node in convs] == [256 * 32 * n for n in (1, 9 * 32, 9)]
    assert planned["offloaded_flop_share"] == pytest.approx(288 / 298)
    assert planned["bytes_to_workers"] == 4 * 256 * 32 * 3 / 2
    run = run_job(mixed_job, "-k 2 --offload auto")
    assert relative_error(run.output, mixed_job.expected) < 1e-3
    for field in ("k", "domains", "exposure", "offloaded_flop_share"):
        assert run.report[field] == planned[field]
    for field in ("bytes_to_workers", "bytes_from_workers"):
        assert run.report[field] == 4 * planned[field]
    portable = run_job(mixed_job, "-k 1 --offload auto", env={"DARKNIGHT_ISA": "portable"})
    assert np.array_equal(portable.output, run.output)


def test_a_model_with_nothing_worth_offloading_starts_no_worker(run_job, small_job):
    run = run_job(small_job, "--offload auto")
    assert relative_error(run.output, small_job.expected) < 1e-5
    assert run.report["workers"] == [] and "--offload all" in run.stderr


@pytest.mark.parametrize(
    ("flags", "k", "domains", "exposure"),
    [
        ("", 4, 5, "one domain learns only shapes and weights"),
        ("--workers 9 --collusion 3", 6, 9, "up to 3 domains"),
        ("--verify redundancy", 4, 6, "only shapes and weights"),
        ("--scheme slalom", 4, 1, "even if all collude"),
        ("--scheme gaussian", 4, 5, "1.8e-07 nats"),
        ("--scheme trusted", 4, 0, "nothing leaves"),
        ("--workers 1 --accept-leak", 4, 1, "recover the inputs"),
        ("--worker a=127.0.0.1:1 --worker A=127.0.0.2:1 --worker 127.0.0.3:1", 1, 2, "only shapes"),
    ],
)
def test_plan_settles_k_and_says_what_is_exposed(plan, mixed_job, flags, k, domains, exposure):
    planned = plan(mixed_job, f"--offload all {flags}")
    assert (planned["k"], planned["domains"]) == (k, domains) and exposure in planned["exposure"]
    assert planned["private"] == ("--accept-leak" not in flags)


def test_plan_prints_a_table_and_refuses_what_infer_would(darknight, mixed_job):
    table = darknight("plan", mixed_job.model).stdout
    assert re.search(r"^workers .* Conv\+Relu +conv2$", table, re.MULTILINE) and "Privacy:" in table
    darknight("plan", mixed_job.model, "--scheme", "exact", "--workers", 1, expect=4)


@pytest.mark.parametrize(
    ("flags", "scheme", "workers"),
    [
        ("", "exact", 5),
        ("--workers 2", "exact", 2),
        ("--workers 1", "lattice", 1),
        ("--workers 2 --collusion 2", "lattice", 2),
        ("--device cuda", "lattice", 1),
        ("--device opencl --workers 5", "lattice", 5),
        ("--worker 127.0.0.1:1 --worker 127.0.0.1:2", "lattice", 0),
        ("--workers 1 --accept-leak", "exact", 1),
    ],
)
def test_the_default_scheme_follows_the_domains(plan, mixed_job, flags, scheme, workers):
    planned = plan(mixed_job, f"--offload all {flags}")
    assert (planned["scheme"], planned["local_workers"]) == (scheme, workers)
    assert planned["private"] == ("--accept-leak" not in flags)


@pytest.mark.parametrize("scheme", ["exact -k 1", "lattice --one-owner"])
def test_auto_keeps_what_a_link_would_make_dearer(plan, tmp_path, scheme):
    job = Job(tmp_path, Chain(256, 28, 28).conv(256, 512, 1).conv(512, 512), 1)
    remote = "--worker a=127.0.0.1:1 --worker b=127.0.0.2:1"

    def places(flags):
        nodes = plan(job, f"--scheme {scheme} {flags}")["nodes"]
        return [node["runs_on"] for node in nodes if node["multiplies"]]

    assert places("--workers 2") == ["workers", "workers"]
    assert places(remote) == ["trusted", "workers"]


@pytest.mark.parametrize(
    "flags",
    [
        "-k 0",
        "-k 99 --collusion 2",
        "--scheme slalom --verify redundancy",
        "--worker nowhere",
        "--workers 2 --drill 2=die:1",
    ],
)
def test_impossible_settings_are_usage_errors(darknight, mixed_job, flags):
    darknight("plan", mixed_job.model, *flags.split(), expect=2)


def test_trusted_memory_lowers_k_and_keeps_the_result(plan, run_job, tmp_path):
    job = Job(tmp_path, Chain(1, 256, 256).conv(1, 4, 1).then("Relu").conv(4, 1, 1), 3)
    refused = run_job(job, "--trusted-memory 1M", expect=1).stderr
    least = re.search(r"needs (\d+)M", refused)[1]
    flags = f"--offload all --trusted-memory {least}M"
    assert plan(job, flags)["trusted_memory_bytes"] <= int(least) << 20
    run = run_job(job, flags)
    assert run.report["k"] == 1 and relative_error(run.output, job.expected) < 1e-3
    assert "lower -k" in run_job(job, f"{flags} -k 4", expect=1).stderr


@pytest.mark.parametrize("flags", ["--offload all", "--offload all --one-owner", "--offload auto"])
def test_an_offloaded_last_layer_brings_a_warning_under_lattice(run_job, small_job, flags):
    warned = "keep raw outputs" in run_job(small_job, f"--scheme lattice {flags}").stderr
    assert warned == (flags == "--offload all")
