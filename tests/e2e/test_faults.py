"""Local workers that lie or fail, and runs that are cut short."""

import signal
import time
from pathlib import Path

import numpy as np
import pytest

from bench.small_job import Chain, Job, held_run

pytest_plugins = ["runs"]


def named(run):
    return [(fault["worker"], fault["kind"]) for fault in run.report["faults"]]


def test_seeded_faults_of_every_kind(run_bench):
    result = run_bench("faults", "--faults", "1")
    assert result.returncode == 0, result.stderr
    assert "faults struck in 13 runs" in result.stdout


def test_a_change_by_one_is_caught_named_and_mended(run_job, small_job, small_output):
    run = run_job(small_job, "-k 2 --drill 1=change:3")
    assert np.array_equal(run.output, small_output)
    assert named(run) == [(1, "wrong")] and run.report["retries"] == 1
    assert f"worker 1 gave a wrong result at {run.report['faults'][0]['layer']}" in run.stderr


def test_without_a_check_a_lie_reaches_the_output(run_job, small_job, small_output):
    run = run_job(small_job, "-k 2 --verify none --drill 1=weights:1")
    assert not named(run) and not np.allclose(run.output, small_output, atol=0.1)


@pytest.mark.parametrize("scheme", ["exact", "gaussian"])
def test_the_same_other_weights_everywhere(run_job, small_job, scheme):
    flags = f"--scheme {scheme} -k 1 --drill all=weights:1"
    fooled = run_job(small_job, f"{flags} --verify redundancy")
    assert not named(fooled) and not np.allclose(fooled.output, small_job.expected, atol=0.3)
    checked = run_job(small_job, flags)
    assert sorted(named(checked)) == [(0, "wrong"), (1, "wrong")]
    assert np.allclose(checked.output, small_job.expected, atol=0.3)


def test_the_same_other_weights_show_in_a_wide_gaussian_layer(run_job, tmp_path):
    job = Job(tmp_path, Chain(512, 3, 3).conv(512, 512), 1)
    run = run_job(job, "--scheme gaussian --sigma 1e3 -k 1 --drill all=weights:1")
    assert sorted(named(run)) == [(0, "wrong"), (1, "wrong")]


def test_faults_while_several_batches_are_in_flight(run_job, long_job, long_output):
    drills = "--drill 0=change:2 --drill 1=die:5 --drill 2=weights:3 --drill 1=nonsense:2"
    run = run_job(long_job, f"-k 1 --workers 3 --threads 2 {drills}")
    assert np.array_equal(run.output, long_output)
    assert {(1, "lost"), (2, "wrong")} <= set(named(run))


def test_a_worker_that_keeps_failing_leaves_a_smaller_k(run_job, small_job, small_output):
    run = run_job(small_job, "-k 2" + " --drill 0=die:2" * 3)
    assert np.array_equal(run.output, small_output)
    assert run.report["k"] == 1 and "going on with K = 1" in run.stderr


@pytest.mark.parametrize(
    ("flags", "kind", "status"),
    [
        ("-k 1", "change", 3),
        ("-k 1", "die", 1),
        ("-k 1 --accept-leak", "die", 1),
        ("-k 1 --collusion 2", "garbage", 3),
        ("--scheme slalom", "replay", 3),
    ],
)
def test_with_no_safe_way_left_the_run_stops(run_job, small_job, flags, kind, status):
    run = run_job(small_job, flags + f" --drill 0={kind}:1" * 3, expect=status)
    assert "worker 0" in run.stderr.splitlines()[-1] and "going on safely" in run.stderr


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL", "closed pipe"])
def test_nothing_is_left_behind(bin_dir, long_job, tmp_path, monkeypatch, ending):
    """A worker in the middle of a product must go too."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    drill = [] if ending == "closed pipe" else ["--drill", "0=hang:6"]
    flags = ["--scheme", "slalom", "--workers", 2, "--record", "seen", *drill]
    with held_run(bin_dir, long_job, tmp_path, flags) as run:
        assert run.wait_until((tmp_path / "seen/worker-0/000005.npy").exists)
        workers = run.local_workers()
        assert len(workers) == 2
        # Memory with no name in any file system goes with the last process that maps it.
        assert not any("/dev/shm" in maps_of(pid) for pid in workers)
        if ending == "closed pipe":
            run.process.stdout.close()
        else:
            run.process.send_signal(signal.Signals[ending])
        assert run.process.wait(60) != 0
    deadline = time.monotonic() + 60
    while any(map(is_running, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["messages.log", "seen", "x.npy"]


def maps_of(pid):
    try:
        return Path(f"/proc/{pid}/maps").read_text()
    except PermissionError:
        return ""


@pytest.mark.parametrize(
    ("content", "mode", "cause"),
    [
        ("#!/no/such/shell\n", 0o755, "its interpreter is missing"),
        ("#!/usr/bin/env python3\n", 0o644, "not executable"),
        ("exec darknight-worker\n", 0o755, "not a program for this machine"),
        ("\x7fELF", 0o644, "not executable"),
        (None, 0o755, "not a file"),
    ],
)
def test_a_worker_program_that_cannot_start_is_explained(
    run_job, small_job, tmp_path, content, mode, cause
):
    program = tmp_path / "program"
    program.write_text(content) if content else program.mkdir()
    program.chmod(mode)
    assert cause in run_job(small_job, "", "--worker-program", program, expect=1).stderr


def test_a_script_can_start_the_worker_and_is_confined(run_job, small_job, small_output, tmp_path):
    script = tmp_path / "wrapper"
    script.write_text('#!/bin/sh\nname=$(basename darknight-worker)\nexec "$name" "$@"\n')
    script.chmod(0o755)
    run = run_job(small_job, "-k 1", "--worker-program", script)
    assert np.array_equal(run.output, small_output)
    script.write_text(f"#!/bin/sh\nexec cat {small_job.inputs} >&2\n")
    assert (
        "Permission denied" in run_job(small_job, "", "--worker-program", script, expect=1).stderr
    )
