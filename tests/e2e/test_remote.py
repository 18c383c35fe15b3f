"""Workers reached over TLS: how they are counted as domains, and what happens when they go."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from bench.netns import CANNOT_RUN
from bench.recordings import count_same_noise, count_same_noise_in_domains, read_requests
from bench.small_job import held_run
from bench.workers import Cluster, KeyPair, listening_worker, loopback_cluster, make_key

pytest_plugins = ["runs"]

REFUSALS = {"owner": "it does not trust our key", "worker": "is not trusted"}


@pytest.fixture(scope="module")
def cluster(bin_dir, tmp_path_factory):
    with loopback_cluster(bin_dir, tmp_path_factory.mktemp("cluster"), 4) as running:
        yield running


@pytest.fixture
def extra_worker(bin_dir, cluster, tmp_path):
    """Starts one more worker for the cluster's owner, with a new key or a copy of `key`."""
    with ExitStack() as stack:

        def start(*flags, key=None):
            name = tmp_path / f"extra-{len(list(tmp_path.iterdir()))}"
            if key:
                name.with_suffix(".key").symlink_to(key.private)
            own = KeyPair(name.with_suffix(".key"), key.public) if key else make_key(bin_dir, name)
            return stack.enter_context(listening_worker(bin_dir, own, cluster.key.public, *flags))

        yield start


@pytest.fixture
def run_on(run_job, small_job, small_output, cluster):
    """`domains` has a letter for each worker, or a space to leave its domain unnamed."""

    def run(workers, domains, flags="", expect=0, record=True):
        options = ["--key", cluster.key.private]
        for worker, domain in zip(workers, domains, strict=True):
            address = worker.address if domain == " " else f"{domain}={worker.address}"
            options += ["--trust", worker.key.public, "--worker", address]
        result = run_job(small_job, flags, *options, record=record, expect=expect)
        if not expect:
            assert np.array_equal(result.output, small_output)
            assert not record or count_same_noise_in_domains(result.seen, result.report) == 0
        return result

    return run


def test_k_is_the_most_that_the_domains_allow(run_on, cluster):
    assert run_on(cluster.workers, "abcd", "--threads 2", record=False).report["k"] == 3
    assert run_on(cluster.workers, "abcd", "--collusion 2").report["k"] == 2
    assert run_on(cluster.workers[:1], "a", "--workers 2").report["k"] == 2


def test_workers_of_one_domain_split_its_load(run_on, cluster):
    run = run_on(cluster.workers, "aabc")
    loads = [sum(map(len, read_requests(run.seen, worker))) for worker in range(4)]
    assert run.report["k"] == 2
    assert loads[0] == loads[1] == loads[2] // 2 > 0


def test_one_host_is_one_domain_unless_named(run_on, cluster):
    assert "only 1 domain" in run_on(cluster.workers, "    ", "--scheme exact", expect=4).stderr
    assert "only 1 domain" in run_on(cluster.workers[:3], "ab ", "--scheme exact", expect=4).stderr
    assert run_on(cluster.workers[:2], "  ", "--scheme slalom").report["domains"] == 1


def test_one_host_under_two_names_is_one_domain(run_on, cluster):
    first, second = cluster.workers[:2]
    renamed = replace(second, address=second.address.replace("127.0.0.1", "localhost"))
    run = run_on([first, renamed], "  ", "--scheme exact", expect=4)
    assert "same host" in run.stderr and not list(run.seen.rglob("*.npy"))


def test_the_default_turns_to_lattice_when_workers_prove_one_domain(run_job, small_job, cluster):
    first, second = cluster.workers[:2]
    renamed = second.address.replace("127.0.0.1", "localhost")
    options = ["--key", cluster.key.private, "--worker", first.address, "--worker", renamed]
    options += ["--trust", first.key.public, "--trust", second.key.public]
    run = run_job(small_job, "", *options)
    assert (run.report["scheme"], run.report["domains"]) == ("lattice", 1) and run.report["private"]
    assert np.linalg.norm(run.output - small_job.expected) < 5e-3 * np.linalg.norm(run.output)


def test_training_turns_to_lattice_too(darknight, small_job, cluster, tmp_path):
    first, second = cluster.workers[:2]
    np.savez(tmp_path / "data.npz", x=small_job.samples, y=np.arange(len(small_job.samples)) % 2)
    words = f"--key {cluster.key.private} --trust {first.key.public} --trust {second.key.public}"
    words += (
        f" --worker {first.address} --worker {second.address.replace('127.0.0.1', 'localhost')}"
    )
    words += " --data data.npz -o out.onnx --steps 2 --batch 2 --weights public --offload all"
    darknight("train", small_job.model, *words.split(), "--report", "report.json", cwd=tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["scheme"], report["domains"], report["faults"]) == ("lattice", 1, [])
    assert report["bytes_to_workers"] > 0


def test_one_key_is_one_domain_whatever_it_is_called(run_on, cluster, extra_worker):
    workers = [*cluster.workers[:2], extra_worker(key=cluster.workers[0].key)]
    run = run_on(workers, "abc")
    assert "same key" in run.stderr and run.report["k"] == 1
    assert not list(run_on(workers, "abc", "-k 2", expect=4).seen.rglob("*.npy"))


def test_a_spare_takes_over_from_a_liar(run_on, cluster, extra_worker):
    liar = extra_worker("--drill", "change:3")
    run = run_on([liar, *cluster.workers[:3]], "abcd", "-k 2")
    assert f"({liar.address}) gave a wrong result" in run.stderr and run.report["k"] == 2
    assert [len(read_requests(run.seen, worker)) > 3 for worker in (0, 3)] == [False, True]


def test_k_shrinks_when_a_domain_is_lost(run_on, cluster, extra_worker):
    run = run_on([*cluster.workers[:2], extra_worker("--drill", "die:2")], "abc")
    assert run.report["k"] == 1 and [w["alive"] for w in run.report["workers"]] == [1, 1, 0]


def test_a_worker_that_is_down_from_the_start_is_left_out(run_on, cluster, extra_worker):
    down = extra_worker()
    down.process.kill()
    down.process.wait()
    assert run_on([down, *cluster.workers[:2]], "abc").report["k"] == 1
    assert down.address in run_on([down, cluster.workers[0]], "ab", expect=1).stderr


def test_a_lost_worker_is_reached_again(run_on, cluster, extra_worker):
    run = run_on([extra_worker("--drill", "nonsense:2"), cluster.workers[0]], "ab")
    assert "reached worker 0" in run.stderr


@pytest.mark.parametrize(("kind", "status"), [("change", 3), ("die", 1)])
def test_two_workers_of_one_domain_are_no_safe_way(run_on, cluster, extra_worker, kind, status):
    workers = [extra_worker("--drill", f"{kind}:2"), *cluster.workers[:2]]
    run = run_on(workers, "abb", "--timeout 3", expect=status)
    assert "going on safely takes 2" in run.stderr
    assert count_same_noise(run.seen, [1, 2]) == 0


@pytest.mark.parametrize("stranger", ["owner", "worker"])
def test_nothing_is_sent_unless_both_ends_know_each_other(
    run_job, small_job, cluster, extra_worker, bin_dir, tmp_path, stranger
):
    received = tmp_path / "received"
    received.mkdir()
    other, worker = make_key(bin_dir, tmp_path / "other"), extra_worker("--record", str(received))
    key, trusted = (other, worker.key) if stranger == "owner" else (cluster.key, other)
    flags = ["--key", key.private, "--trust", trusted.public, "--worker", worker.address]
    run = run_job(small_job, "--scheme slalom", *flags, record=True, expect=1)
    # The run must fail for this reason, and the worker must have got nothing by any way.
    assert worker.address in run.stderr and REFUSALS[stranger] in run.stderr, run.stderr
    assert not list(run.seen.rglob("*.npy")) and not list(received.glob("*.npy"))
    flags = ["--key", cluster.key.private, "--trust", worker.key.public, "--worker", worker.address]
    run_job(small_job, "--scheme slalom", *flags)
    assert list(received.glob("*.npy"))


def test_a_run_waits_for_a_worker_to_restart(
    bin_dir, cluster, extra_worker, long_job, long_output, tmp_path_factory
):
    folder, victim = tmp_path_factory.mktemp("held"), extra_worker()
    flags = Cluster(cluster.key, [victim, cluster.workers[0]]).flags()
    flags += ["--record", "seen", "--scheme", "exact"]
    with ThreadPoolExecutor() as pool, held_run(bin_dir, long_job, folder, flags) as run:
        assert run.wait_until((folder / "seen/worker-0/000000.npy").exists)
        victim.process.kill()
        victim.process.wait()
        status = pool.submit(run.finish)
        assert run.wait_until(lambda: "will be tried again" in run.messages())
        with listening_worker(bin_dir, victim.key, cluster.key.public, listen=victim.address):
            assert status.result() == 0, run.messages()
    output, report = run.results()
    assert np.array_equal(output, long_output) and report["workers"][0]["alive"]
    assert count_same_noise_in_domains(folder / "seen", report) == 0


def test_a_worker_that_always_fails_ends_the_run(run_on, extra_worker):
    run = run_on([extra_worker("--memory", "1K")], "a", "--scheme slalom", expect=1)
    assert run.stderr.count("reached worker 0") == 2


def test_a_link_between_namespaces_is_cut(run_bench):
    result = run_bench("netns")
    if result.returncode == CANNOT_RUN:
        pytest.skip(f"{'root' if os.geteuid() else 'namespaces'}: {result.stderr}")
    assert result.returncode == 0, result.stdout + result.stderr
