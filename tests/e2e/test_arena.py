"""Values that share the arena must not overwrite each other while a sample still needs them."""

import numpy as np
import pytest

from bench.small_job import Chain, Job

pytest_plugins = ["runs"]


@pytest.mark.parametrize("copies", [2, 3, 5])
def test_a_chain_keeps_its_input_for_the_later_samples(run_job, tmp_path, copies):
    """Kept steps run one sample at a time. Here the first reads a value for the last time, and
    the last writes a larger one, which would reach the next sample's part of it."""
    # The second layer's result takes the input's place, at the start of the arena.
    chain = Chain(64).dense(64, 64).then("Relu").dense(64, 64).then("Softmax").then("Sqrt")
    chain.then("Concat", *[chain.last] * (copies - 1), axis=1).dense(64 * copies, 16)
    job = Job(tmp_path, chain, 8)
    output = run_job(job, "--scheme exact -k 4").output
    np.testing.assert_allclose(output, job.expected, atol=1e-3)
