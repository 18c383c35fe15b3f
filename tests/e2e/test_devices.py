"""OpenCL workers against CPU workers, absent and faulty devices, and `darknight doctor`."""

import json
import os
import re
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from bench.small_job import Chain, Job
from bench.workers import Cluster, listening_worker, make_key

pytest_plugins = ["runs"]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Odd channels, a stride, groups, and a depthwise and a dense layer."""
    chain = Chain(3, 13, 11).conv(3, 18, 5, strides=[2, 2]).then("Relu")
    chain.conv(18, 18, group=18).conv(18, 21, group=3).then("Relu").conv(21, 5, 1)
    return Job(tmp_path_factory.mktemp("job"), chain.dense(5 * 7 * 6, 10), 5)


@pytest.fixture(scope="module")
def cpu_output(run_job, job):
    output = run_job(job, "-k 1 --device cpu").output
    np.testing.assert_allclose(output, job.expected, atol=0.01)
    return output


@pytest.fixture(scope="module")
def mixed_cluster(bin_dir, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    owner = make_key(bin_dir, folder / "owner")
    with ExitStack() as stack:
        workers = []
        for index, device in enumerate(["opencl", "cpu", "opencl:0"]):
            key = make_key(bin_dir, folder / f"worker-{index}")
            worker = listening_worker(bin_dir, key, owner.public, "--device", device)
            workers.append(stack.enter_context(worker))
            assert f"with {device}" in workers[-1].log.read_text()
        yield Cluster(owner, workers)


@pytest.fixture
def installed(bin_dir, tmp_path):
    """A copy of the two programs in another place, without modules."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "lib" / "darknight").mkdir(parents=True)
    for program in ("darknight", "darknight-worker"):
        shutil.copy(bin_dir / program, tmp_path / "bin")
    return tmp_path


def run(program, *arguments, **variables):
    return subprocess.run(
        [program, *arguments],
        env={**os.environ, **variables},
        capture_output=True,
        text=True,
        check=False,
        timeout=300,
    )


def test_local_opencl_workers_equal_cpu_workers(run_job, job, cpu_output):
    result = run_job(job, "--scheme slalom --workers 2 --device opencl")
    assert result.report["offloaded_flop_share"] == 1
    assert result.report["faults"] == []
    assert [worker["device"][:8] for worker in result.report["workers"]] == ["opencl:0"] * 2
    assert result.report["domains"] == 1 and result.report["private"]
    np.testing.assert_array_equal(result.output, cpu_output)


@pytest.mark.parametrize("device", ["opencl", "cuda:1"])
@pytest.mark.parametrize("flags", ["exact", "exact --workers 5", "gaussian --workers 2 -k 1"])
def test_local_workers_on_one_gpu_are_one_domain(darknight, run_job, job, device, flags):
    flags = f"--scheme {flags} --device {device} --offload all"
    plan = ["plan", job.model, *flags.split()]
    run = run_job(job, flags, record=True, expect=4)
    for message in (run.stderr, darknight(*plan, expect=4).stderr):
        assert "only 1 domain (workers that share a GPU" in message and "--workers" not in message
    assert not run.seen.exists()
    accepted = json.loads(darknight(*plan, "--accept-leak", "--json").stdout)
    assert (accepted["domains"], accepted["private"]) == (1, False)


def test_remote_workers_on_one_gpu_are_one_domain_whatever_their_names(run_job, job, mixed_cluster):
    run = run_job(job, "--scheme exact -k 2", *mixed_cluster.flags(), record=True, expect=4)
    assert "have the same GPU" in run.stderr and "--workers" not in run.stderr
    assert not list(run.seen.rglob("*.npy"))


def test_a_local_worker_can_share_the_gpu_of_a_remote_one(run_job, job, mixed_cluster):
    remote = Cluster(mixed_cluster.key, mixed_cluster.workers[:1]).flags()
    run = run_job(job, "--scheme exact --workers 1 --device opencl", *remote, expect=4)
    assert "have the same GPU" in run.stderr


@pytest.mark.parametrize("flags", ["--scheme exact", "--scheme slalom"])
def test_a_run_may_mix_devices(run_job, job, cpu_output, mixed_cluster, flags):
    result = run_job(job, flags, *mixed_cluster.flags())
    assert result.report["faults"] == []
    assert [worker["domain"] for worker in result.report["workers"]] == [0, 1, 0]
    np.testing.assert_array_equal(result.output, cpu_output)


def test_gaussian_on_mixed_devices(run_job, job, mixed_cluster):
    result = run_job(job, "--scheme gaussian --sigma 300 -k 1", *mixed_cluster.flags())
    assert result.report["faults"] == []
    np.testing.assert_allclose(result.output, job.expected, atol=0.01)


def test_a_missing_device_is_named(darknight, job):
    flags = ["--scheme", "slalom", "--offload", "all", "--device", "opencl:200"]
    result = darknight("infer", job.model, job.inputs, *flags, expect=1)
    assert "there is no device opencl:200" in result.stderr


def test_missing_drivers_are_named(bin_dir, tmp_path):
    worker = bin_dir / "darknight-worker"
    result = run(worker, "--probe", "--device", "opencl", OCL_ICD_VENDORS=str(tmp_path))
    assert result.returncode == 2
    assert "no OpenCL driver is installed" in result.stderr
    result = run(worker, "--probe", "--device", "cuda", CUDA_VISIBLE_DEVICES="-1")
    assert result.returncode == 2
    assert re.search("no NVIDIA driver|no device cuda:0|built without cuda", result.stderr)


def test_cuda_is_built_wherever_nvcc_is(bin_dir):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc: it is not on the PATH")
    assert b"dk_gather" in (bin_dir.parent / "lib" / "darknight" / "cuda.so").read_bytes()


@pytest.mark.parametrize("program", ["darknight", "darknight-worker"])
def test_programs_link_no_driver(bin_dir, program):
    symbols = run("readelf", "--wide", "--dynamic", "--dyn-syms", bin_dir / program).stdout
    assert "libc.so" in symbols
    assert not re.search(r"OpenCL|clblast|cudart|cublas|\bcl[A-Z]|\bcuda[A-Z]", symbols)


def test_doctor_lists_paths_tees_and_devices(darknight):
    lines = darknight("doctor", env={"DARKNIGHT_ISA": "portable"}).stdout
    assert "CPU paths: portable (in use)\n" in lines
    for path in ("/dev/attestation", "/dev/sgx_enclave", "/sys/kernel/config/tsm/report"):
        assert re.search(rf"  {'yes' if Path(path).exists() else 'no'} .*\({path}\)", lines)
    for device in ("cpu", "opencl:0"):
        assert re.search(rf"  {device} .*self-test passed; exact [\d.]+, gaussian [\d.]+", lines)
        assert re.search(rf"  {device} .*\n    private inference: passed .* within \de-0", lines)
    assert "  cuda:" in lines
    assert re.search(r"opencl:0 .*OpenCL [\d.]+ .*driver .*shares are (copied|staged)", lines)
    assert f"Kernel: Linux {os.uname().release}" in lines
    assert "Variable: DARKNIGHT_ISA=portable" in lines and "PATH=/usr" not in lines


def test_doctor_fails_a_device_that_cannot_start_confined(installed):
    worker = installed / "bin" / "darknight-worker"
    real = worker.rename(installed / "real-worker")
    worker.write_text(f'#!/bin/sh\n[ "$1" = --probe ] && exec {real} "$@"\n')
    worker.chmod(0o755)
    result = run(installed / "bin" / "darknight", "doctor", "--device", "cpu")
    assert result.returncode == 1
    assert re.search("self-test passed.*private inference: FAILED", result.stdout, re.DOTALL)
    assert "opencl:" not in result.stdout


def test_doctor_refuses_a_named_device_that_is_absent(darknight):
    assert "no cpu device 1" in darknight("doctor", "--device", "cpu:1", expect=2).stderr


def test_a_machine_without_modules_runs(installed):
    result = run(installed / "bin" / "darknight", "doctor")
    assert result.returncode == 0, result.stderr
    assert "opencl: none: this darknight was built without opencl" in result.stdout


def test_a_faulty_device_takes_no_work(bin_dir, installed):
    # The module holds its kernels as text; this one recombines with the wrong modulus.
    module = Path("lib", "darknight", "opencl.so")
    good = (bin_dir.parent / module).read_bytes()
    assert b"251U * 241U" in good
    (installed / module).write_bytes(good.replace(b"251U * 241U", b"251U * 243U"))

    result = run(installed / "bin" / "darknight", "doctor")
    assert result.returncode == 1
    assert re.search("opencl:0: FAILED: .* failed its self-test", result.stdout)

    key = make_key(bin_dir, installed / "key")
    with (
        pytest.raises(RuntimeError, match="failed its self-test"),
        listening_worker(installed / "bin", key, key.public, "--device", "opencl"),
    ):
        pass
