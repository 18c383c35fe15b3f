"""`darknight bench` times each scheme. No test here depends on how long anything takes."""

import json

import pytest

from bench.small_job import Chain, Job


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return Job(tmp_path_factory.mktemp("bench"), Chain(8, 16, 16).conv(8, 8).then("Relu"), 1).model


@pytest.fixture
def bench(darknight, tmp_path):
    def run(model, flags):
        report = tmp_path / "report.json"
        result = darknight("bench", model, "--offload", "all", "--report", report, *flags.split())
        return result, {row["scheme"]: row for row in json.loads(report.read_text())}

    return run


def test_every_private_scheme_gets_a_row(bench, model):
    result, rows = bench(model, "-k 1 --samples 600")
    assert list(rows) == ["trusted", "exact", "lattice", "gaussian", "slalom"]
    assert [line.split()[0] for line in result.stdout.splitlines()[1:6]] == list(rows)
    shares = {"trusted": 0, "exact": 2, "gaussian": 2, "slalom": 1}
    shares["lattice"] = (18 / 16) ** 2  # the padding is masked too
    for scheme, row in rows.items():
        assert row["samples"] == 600 and row["peak_memory_bytes"] > 0
        assert row["bytes_to_workers"] == 600 * shares[scheme] * 8 * 16 * 16 * 4
        assert sum(row["cpu_shares"].values()) == pytest.approx(1 if row["sampled_seconds"] else 0)
    assert rows["trusted"]["cpu_shares"]["blinding"] == 0
    assert rows["exact"]["cpu_shares"]["products"] == 0


def test_a_warm_up_is_run_but_not_timed(darknight, bench, model):
    _, rows = bench(model, "--schemes slalom --samples 3 --warm-up 5")
    assert (rows["slalom"]["samples"], rows["slalom"]["timed_samples"]) == (8, 3)
    assert rows["slalom"]["backward"]["cpu_seconds"] == 0
    assert "--warm-up" in darknight("bench", model, "--warm-up", "-1", expect=2).stderr


def test_schemes_that_would_leak_are_left_out_unless_named(darknight, bench, model):
    result, rows = bench(model, "--workers 1 --samples 2")
    assert list(rows) == ["trusted", "lattice", "slalom"] and "left out" in result.stderr
    darknight("bench", model, "--schemes", "open", expect=4)
    assert "not one of" in darknight("bench", model, "--schemes", "fast", expect=2).stderr


def test_training_is_timed_too(bench, pytestconfig):
    model = pytestconfig.rootpath / "demo/fashion.onnx"
    _, rows = bench(model, "--train 2 --samples 4 --warm-up 1")
    for row in rows.values():
        assert (row["samples"], row["timed_samples"], len(row["step_cpu_seconds"])) == (6, 4, 2)
        assert row["backward"]["cpu_seconds"] <= row["sampled_seconds"]
    assert list(rows) == ["trusted", "exact"]
    assert rows["exact"]["weights"] == "hidden" and rows["exact"]["weight_bytes_to_workers"] > 0
