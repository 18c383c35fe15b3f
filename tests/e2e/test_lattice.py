"""`--scheme lattice` as a user runs it: one worker, its tables and their cache."""

import json
import os

import numpy as np
import pytest

from bench.memory import peak_private_bytes
from bench.reference import relative_error
from bench.server import running_server
from bench.small_job import Chain, Job

pytest_plugins = ["runs"]

LAYERS = 4  # of the small job
HEADER_BYTES = 64


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def run(run_job, small_job, cache):
    """Runs a job on a cache of its own, and checks its output against ONNX Runtime's."""

    def run_lattice(flags="", *more, job=small_job, **options):
        flags = f"--scheme lattice {'' if '--workers' in flags else '--workers 1'} {flags}"
        more += () if "--cache " in flags or "env" in options else ("--cache", cache)
        result = run_job(job, flags, *more, **options)
        if not options.get("expect"):
            assert max(map(relative_error, result.output, job.expected)) < 5e-3
            tables = result.report["lattice"]
            result.tables = (tables["tables_computed"], tables["tables_from_cache"])
            result.faults = [(fault["worker"], fault["kind"]) for fault in result.report["faults"]]
        return result

    return run_lattice


def wide_chain():
    """Strides, dilation, groups, a transposed convolution, and matrix products of many rows."""
    chain = Chain(3, 50, 61).conv(3, 16, 7, strides=[2, 2]).then("Relu")
    chain.conv(16, 24, dilations=[2, 2], group=4).conv(24, 24, group=24).conv(24, 8, 1)
    chain.then("ConvTranspose", chain.constant(8, 5, 3, 3), strides=[2, 2]).then("Relu")
    return chain.then("MatMul", chain.constant(59, 33)).then("MatMul", chain.constant(33, 4))


@pytest.fixture(scope="module")
def wide_job(tmp_path_factory):
    return Job(tmp_path_factory.mktemp("wide"), wide_chain(), 11)


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--isolate",
        "--workers 3 --threads 2",
        "-k 1 --verify none",
        "--trusted-memory 64M",
    ],
)
def test_every_kind_of_layer_matches_onnx_runtime(run, wide_job, flags):
    result = run(flags, job=wide_job)
    report = result.report
    assert report["private"] and report["offloaded_flop_share"] == 1 and not result.faults
    assert report["lattice"]["least_dimension"] >= 1536
    assert report["lattice"]["isolate"] == ("isolate" in flags)
    assert not report["lattice"]["tables_streamed"]


def test_large_layers_and_lone_rows(run, tmp_path):
    """The convolution takes a sample at a time, and the matrix comes in tiles and is folded."""
    chain = Chain(16, 96, 96).conv(16, 16).then("MaxPool", kernel_shape=[6, 6], strides=[6, 6])
    job = Job(tmp_path, chain.dense(4096, 800).then("Relu").dense(800, 5), 12)
    assert run(job=job).tables == (3, 0)
    lean = run("--trusted-memory 64M", job=job)
    assert lean.report["lattice"]["tables_streamed"] and sum(lean.tables) == 4


def test_the_cache_serves_later_runs_on_any_instruction_set(run, cache, tmp_path):
    first = run()
    assert first.tables == (LAYERS, 0) and len(list(cache.glob("*.table"))) == LAYERS
    assert not any(path.stat().st_mode & 0o077 for path in [cache, *cache.iterdir()])
    for isa in ("portable", "avx2"):
        again = run("", "--cache", cache, env={"DARKNIGHT_ISA": isa})
        assert again.tables == (0, LAYERS) and "damaged" not in again.stderr
        assert again.report["bytes_to_workers"] == first.report["bytes_to_workers"]
    home = tmp_path / "home"
    assert run("--cache none", env={"XDG_CACHE_HOME": str(home)}).tables == (LAYERS, 0)
    assert not home.exists()
    run(env={"XDG_CACHE_HOME": "", "HOME": str(home)})
    assert run(env={"XDG_CACHE_HOME": str(home / ".cache")}).tables == (0, LAYERS)


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def flip_a_bit(path, _):
    overwrite(path, HEADER_BYTES + 4, bytes([path.read_bytes()[HEADER_BYTES + 4] ^ 1]))


def plant_another_table(path, other):
    overwrite(path, HEADER_BYTES, other.read_bytes()[HEADER_BYTES : path.stat().st_size])


def plant_a_link(path, other):
    path.unlink()
    path.symlink_to(other)


def plant_a_pipe(path, _):
    path.unlink()
    os.mkfifo(path)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        plant_another_table,
        plant_a_link,
        plant_a_pipe,
        lambda path, _: os.truncate(path, 1000),
        lambda path, _: overwrite(path, 8, b"\x02"),
    ],
)
def test_a_damaged_table_is_computed_again(run, cache, damage):
    run()
    path, other, *_ = sorted(cache.glob("*.table"))
    damage(path, other)
    mended = run()
    assert mended.tables == (1, LAYERS - 1) and not mended.faults
    assert f"{path} is damaged or foreign" in mended.stderr
    assert run().tables == (0, LAYERS)


def test_a_seed_that_others_could_have_written_is_replaced(run, cache):
    run()
    seed = cache / "lattice.seed"
    before = seed.read_bytes()
    seed.chmod(0o666)
    assert run().tables == (LAYERS, 0) and seed.read_bytes() != before
    cache.chmod(0o777)
    shared = run()
    assert shared.tables == (LAYERS, 0) and "other users can write" in shared.stderr


def test_a_cache_that_cannot_be_written_is_no_failure(run, cache):
    cache.write_text("a file")
    result = run()
    assert result.stderr.count("computed in each run") == 1 and cache.read_text() == "a file"


def test_the_cache_keeps_to_its_limit(run, cache):
    cache.mkdir()
    old, mine = cache / f"{'0' * 32}.table", cache / "notes.table"
    for path in (old, mine):
        path.write_bytes(bytes(200_000))
    assert "outgrow the cache" in run("--cache-limit 300K").stderr
    assert mine.exists() and not old.exists()
    kept = [path.stat().st_size for path in cache.glob("*.table") if path != mine]
    assert 0 < sum(kept) <= 300 * 1024
    assert run("--cache-limit 300K").tables == (LAYERS - len(kept), len(kept))


@pytest.mark.parametrize(
    ("drill", "kind"), [("garbage:2", "wrong"), ("weights:4", "wrong"), ("die:1", "lost")]
)
def test_a_wrong_table_names_its_worker_and_is_not_cached(run, drill, kind):
    result = run(f"--drill {drill}")
    assert result.faults == [(0, kind)]
    assert ("its table failed the check" in result.stderr) == (kind == "wrong")
    again = run()
    assert again.tables == (0, LAYERS) and not again.faults


def test_a_worker_that_always_lies_ends_the_run(run, cache):
    result = run(" --drill weights:1" * 3, expect=3)
    assert "worker 0" in result.stderr and not list(cache.glob("*.table"))


def test_a_retry_shares_nothing_with_the_first_attempt(run):
    run()
    result = run("--drill change:1", record=True)
    assert result.faults == [(0, "wrong")] and result.report["retries"] == 1
    first, second, *_ = (np.load(path) for path in sorted(result.seen.glob("worker-0/*.npy")))
    assert first.shape == second.shape
    assert np.mean(np.abs(first.astype(np.int64) - second) < 1000) < 0.01


def test_the_last_layer_stays_unless_there_is_one_owner(darknight, tmp_path):
    chain = Chain(256, 14, 14).conv(256, 256).then("Relu").conv(256, 256).then("Relu")
    model = chain.save(tmp_path / "model.onnx")

    def places(*flags):
        plan = json.loads(darknight("plan", model, "--json", "--scheme", "lattice", *flags).stdout)
        assert plan["local_workers"] == 1
        return [node["runs_on"] for node in plan["nodes"] if node["multiplies"]]

    assert places() == ["workers", "trusted"]
    assert places("--one-owner") == places("--offload", "all") == ["workers", "workers"]


@pytest.mark.parametrize(("tail", "kept"), [(False, 2), (True, 1)])
def test_every_head_that_is_joined_into_an_output_stays(darknight, tmp_path, tail, kept):
    chain = Chain(512, 14, 14).conv(512, 512).then("Relu")
    trunk = chain.last
    first_head = chain.conv(512, 512).last
    chain.last = trunk
    chain.conv(512, 512).then("Concat", first_head, axis=1).then("Sigmoid")
    if tail:
        chain.conv(1024, 8)
    model = chain.save(tmp_path / "model.onnx")
    plan = json.loads(darknight("plan", model, "--json", "--scheme", "lattice").stdout)
    places = [node["runs_on"] for node in plan["nodes"] if node["multiplies"]]
    assert places == ["workers"] * (3 + tail - kept) + ["trusted"] * kept


def test_tables_stay_out_of_limited_memory(bin_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("ASAN_OPTIONS", "quarantine_size_mb=0")
    chain = Chain(16, 2, 2)
    for _ in range(10):
        chain.conv(16, 512, 1).conv(512, 16, 1)
    job = Job(tmp_path, chain, 2)
    output = tmp_path / "y.npy"
    command = [bin_dir / "darknight", "infer", job.model, job.inputs, "-o", output]
    command += "--scheme lattice --offload all --cache none".split()
    command += ["--report", tmp_path / "report.json"]
    unlimited = peak_private_bytes(command)
    assert peak_private_bytes([*command, "--trusted-memory", "48M"]) < unlimited - 10 * 512 * 8000
    assert relative_error(np.load(output), job.expected) < 5e-3
    assert json.loads((tmp_path / "report.json").read_text())["lattice"]["tables_streamed"]


def test_a_default_client_accepts_a_lattice_server(darknight, bin_dir, small_job, tmp_path):
    flags = "--scheme lattice --one-owner --offload all --quotes none".split()
    output = tmp_path / "y.npy"
    with running_server(bin_dir, small_job.model, tmp_path, *flags) as server:
        remote = ["--server", server.url, "--pin", server.pin]
        darknight("infer", small_job.inputs, *remote, "-o", output)
    assert relative_error(np.load(output), small_job.expected) < 5e-3
