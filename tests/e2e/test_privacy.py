"""What workers really receive, and the settings that are refused."""

import contextlib
import os
import re
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from bench.recordings import MODULUS, count_same_noise, read_requests
from bench.small_job import Chain, Job, held_run
from bench.workers import listening_worker, make_key

pytest_plugins = ["runs"]

SIDE = 48
PRIVATE = {"exact": "-k 2", "slalom": "--scheme slalom --workers 3"}


@pytest.fixture(scope="module")
def photo_job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    job = Job(folder, Chain(3, SIDE, SIDE).conv(3, 2).then("Relu").conv(2, 1), 3)
    job.photos, job.zeros = folder / "photos", folder / "zeros.npy"
    job.photos.mkdir()
    for index, photo in enumerate(sorted(Path(__file__).parents[2].glob("demo/photos/*"))[:3]):
        Image.open(photo).resize((64, 64)).save(job.photos / f"{index}.png")
    np.save(job.zeros, np.zeros_like(job.samples))
    return job


def everything_seen(run, worker):
    return np.concatenate([request.ravel() for request in read_requests(run.seen, worker)])


def looks_uniform(values):
    """Chi-squared of the leading digit and modulo each factor of P; false alarms below 1e-9."""
    digits = [(values.astype(np.int64) * 200 // MODULUS, 200)]
    for cells, count in digits + [(values % p, p) for p in (251, 241, 239, 233)]:
        expected = len(values) / count
        statistic = ((np.bincount(cells, minlength=count) - expected) ** 2 / expected).sum()
        if statistic > count + 9 * (2 * count) ** 0.5:
            return False
    return values.max() < MODULUS


@pytest.mark.parametrize("scheme", PRIVATE)
def test_shares_are_uniform_fresh_and_alike_for_any_input(run_job, photo_job, scheme):
    inputs = [photo_job.photos, photo_job.photos, photo_job.zeros, photo_job.zeros]
    runs = [run_job(photo_job, PRIVATE[scheme], inputs=path, record=True) for path in inputs]
    for worker in range(3):
        views = [everything_seen(run, worker) for run in runs]
        for index, view in enumerate(views):
            assert len(view) >= 5 * SIDE**2 and looks_uniform(view)
            for other in views[:index]:
                assert looks_uniform((view.astype(np.int64) - other) % MODULUS)
        sizes = [[request.shape for request in read_requests(run.seen, worker)] for run in runs]
        assert sizes == sizes[:1] * len(runs)
        assert not any(count_same_noise(run.seen, [worker]) for run in runs)
    # Only slalom stands up to all workers together.
    assert (count_same_noise(runs[0].seen, range(3)) == 0) == (scheme == "slalom")


def test_two_colluding_domains_see_only_noise(run_job, photo_job):
    run = run_job(photo_job, "-k 1 --collusion 2", inputs=photo_job.photos, record=True)
    a, b, c = (everything_seen(run, worker).astype(np.int64) for worker in range(3))
    for first, second in ((a, b), (a, c), (b, c)):
        for factor in (1, -1, 2, -2):
            assert looks_uniform((first + factor * second) % MODULUS)
    assert not looks_uniform((a - 2 * b + c) % MODULUS)


def test_the_papers_one_gpu_holds_what_cancels_the_noise(run_job, small_job):
    run = run_job(small_job, "--scheme gaussian --workers 1 -k 4 --accept-leak", record=True)
    shares = read_requests(run.seen, 0)[0].reshape(5, -1).astype(np.float64)
    sample = small_job.samples[0].transpose(1, 2, 0).ravel()
    fitted = shares.T @ np.linalg.lstsq(shares.T, sample, rcond=1e-12)[0]
    assert np.corrcoef(fitted, sample)[0, 1] > 0.99
    assert "NOT PRIVATE" in run.stderr
    assert run.report["gaussian"]["leakage_nats_per_element"] is None


def test_gaussian_reports_its_bound_and_tolerance(run_job, small_job):
    figures = run_job(small_job, "--scheme gaussian -k 2 --sigma 1e4").report["gaussian"]
    each, elements = figures["leakage_nats_per_element"], 192 + 256 + 64 + 80
    assert (2 / 1e4) ** 2 / 10 < each <= 10 * (2 / 1e4) ** 2
    assert elements * each / 100 < figures["leakage_nats_per_input"] <= elements * each
    assert 0 < figures["check_tolerance"] < 1


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        ("--scheme exact --workers 1", "workers in 2 domains"),
        ("--workers 4 -k 4", "-k 3"),
        ("--workers 3 -k 2 --collusion 2", "workers in 4 domains"),
        ("--workers 3 -k 2 --verify redundancy", "-k 1"),
        ("--scheme gaussian --workers 1 -k 4", "workers in 5 domains"),
        ("--scheme gaussian --sigma 1", "--sigma 401"),
        ("--scheme open", "--scheme exact"),
    ],
)
def test_a_leak_is_refused_before_anything_is_sent(run_job, small_job, flags, cure):
    run = run_job(small_job, flags, record=True, expect=4)
    assert all(words in run.stderr for words in (cure, "--scheme lattice", "--accept-leak"))
    assert "--workers" not in run.stderr
    assert not run.seen.exists()


def traffic(run):
    """The shape of each request that each worker got, in order."""
    workers = range(len(list(run.seen.iterdir())))
    return [[request.shape for request in read_requests(run.seen, worker)] for worker in workers]


def assert_same_traffic(good, bad):
    assert traffic(bad) == traffic(good) and min(map(len, traffic(good))) > 2
    assert looks_uniform(everything_seen(bad, 0))


@pytest.mark.parametrize("scheme", ["exact -k 2", "slalom"])
@pytest.mark.parametrize(("value", "suffix"), [(11, "npy"), (np.nan, "npy"), (11, "npz")])
def test_a_bad_value_changes_no_traffic(run_job, lookup_job, tmp_path, scheme, value, suffix):
    def run(samples, expect):
        path = tmp_path / f"x.{suffix}"
        np.save(path, samples) if suffix == "npy" else np.savez(path, input=samples)
        return run_job(lookup_job, f"--scheme {scheme}", inputs=path, record=True, expect=expect)

    good = np.tile(lookup_job.samples, (15, 1))
    bad = good.copy()
    bad[5, 1] = value
    failed = run(bad, 1)
    assert ("NaN" if np.isnan(value) else "Gather") in failed.stderr.splitlines()[-1]
    assert_same_traffic(run(good, 0), failed)


def test_a_damaged_photo_changes_no_traffic(darknight, run_job, photo_job, tmp_path):
    whole = (photo_job.photos / "0.png").read_bytes()
    for index in range(40):
        (tmp_path / f"{index:02}.png").write_bytes(whole)
    good = run_job(photo_job, "--scheme exact -k 2", inputs=tmp_path, record=True)
    for name in ("03.png", "04.png", "39.png"):
        (tmp_path / name).write_bytes(whole[: len(whole) // 2])
    bad = run_job(photo_job, "--scheme exact -k 2", inputs=tmp_path, record=True, expect=1)
    assert "03.png" in bad.stderr.splitlines()[-1]
    assert_same_traffic(good, bad)
    printed = darknight("infer", photo_job.model, tmp_path, "--offload", "all", expect=1).stdout
    assert re.findall(r"(\d+)\.png", printed) == ["00", "01", "02"]


def test_local_workers_come_with_their_caveat(run_job, small_job):
    assert run_job(small_job, "-k 1").stderr.count("not against root") == 1


def open_files(pid):
    for fd in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):  # a recording, closed meanwhile
            yield os.readlink(fd)


def test_a_worker_maps_only_its_own_links_and_no_data(bin_dir, long_job, tmp_path):
    with held_run(bin_dir, long_job, tmp_path, ["-k", 2, "--record", "seen"]) as run:
        run.wait_for_first_result()
        regions = []
        for pid, arguments in run.local_workers().items():
            try:
                maps = Path(f"/proc/{pid}/maps").read_text()
                files = list(open_files(pid))
            except PermissionError:
                pytest.skip(f"{'root' if os.geteuid() else 'ptrace'}: cannot look into a worker")
            for secret in ("x.npy", "inputs.npy", "model.onnx", "messages.log", "(deleted)"):
                visible = [*maps.splitlines(), *files, *arguments]
                assert not [line for line in visible if secret in line and "memfd:" not in line]
            regions.append(set(re.findall(r"(\d+)\s+/memfd:", maps)))
        assert run.finish() == 0
    assert [len(own) for own in regions] == [2, 2, 2] and len(set.union(*regions)) == 6


def is_dumpable(pid):
    """Linux gives the /proc entries of a process that may not dump core to root."""
    return Path(f"/proc/{pid}/mem").stat().st_gid != 0


def as_another_group():
    """So that even root's entries have an owner to lose."""
    if os.getegid() == 0:
        os.setgid(65534)


@pytest.mark.parametrize("command", ["keygen", "seal", "unseal", "serve", "infer", "audit", None])
def test_no_command_can_dump_core(bin_dir, command):
    """Each is held at its first output, by a full pipe. The last case is a control."""
    held, full = os.pipe2(os.O_NONBLOCK)
    with contextlib.suppress(BlockingIOError):
        while os.write(full, bytes(4096)):
            pass
    os.set_blocking(full, True)
    words = [bin_dir / "darknight", command, "--help"] if command else ["echo"]
    with subprocess.Popen(words, stdout=full, preexec_fn=as_another_group) as process:
        try:
            deadline, stat = time.monotonic() + 60, Path(f"/proc/{process.pid}/stat")
            while ") S " not in stat.read_text() or is_dumpable(process.pid) != (command is None):
                assert time.monotonic() < deadline
                time.sleep(0.01)
        finally:
            process.kill()
            os.close(held)
            os.close(full)


def test_a_listening_worker_cannot_dump_its_key(bin_dir, tmp_path):
    key = make_key(bin_dir, tmp_path / "key")
    launcher = ["setpriv", "--regid=65534", "--keep-groups"] if os.getegid() == 0 else []
    with listening_worker(bin_dir, key, key.public, launcher=launcher) as worker:
        assert not is_dumpable(worker.process.pid)
