"""Measures the trusted side's CPU time and traffic over each kind of link to workers.

A `tls` worker listens on loopback, a `link-dir` one also takes its shares through a folder, and a
`local` one is started by darknight. Workers in one folder are one domain, so with `link-dir` a
scheme that needs several takes --accept-leak.

Below the break-even link speed, moving an image's shares and replies takes longer than ONNX
Runtime needs to compute it on one thread, so offloading cannot pay.
"""

import argparse
import tempfile
from contextlib import ExitStack
from pathlib import Path

from bench import harness
from bench.harness import Contest, Trial, figure
from bench.workers import loopback_cluster

LINKS = ("local", "link-dir", "tls")


def table_row(model: Path, link: str, trials: list[Trial]) -> dict[str, str]:
    median = harness.median_trial(trials)
    bits = 8 * (median.bytes_sent + median.bytes_received)
    return {
        "Model": model.stem,
        "Link": link,
        "ONNX Runtime CPU, ms": figure(median.reference_cpu * 1e3),
        "Trusted CPU, ms": figure(median.trusted_cpu * 1e3),
        "Relief (range)": harness.format_relief(trials),
        "Wall, ms": figure(median.wall * 1e3),
        "Set-up, s": figure(median.setup_wall),
        "Error": f"{median.error:.1e}",
        "Offloaded": f"{median.offloaded_share:.1%}",
        "Sent, MB": figure(median.bytes_sent / 1e6),
        "Received, MB": figure(median.bytes_received / 1e6),
        "Break-even link, Gbit/s": figure(bits / median.reference_cpu / 1e9),
    }


def start_workers(stack: ExitStack, link: str, arguments: argparse.Namespace) -> list[str]:
    """Returns the flags that use them."""
    if link == "local":
        return ["--workers", str(arguments.workers)]
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    shared = (
        Path(stack.enter_context(tempfile.TemporaryDirectory(dir=arguments.link_dir)))
        if link == "link-dir"
        else None
    )
    # One thread a product, so that the workers leave a core to the trusted side.
    cluster = loopback_cluster(
        harness.BIN_DIR, folder, arguments.workers, "--threads", "1", link_dir=shared
    )
    return stack.enter_context(cluster).flags()


def main() -> None:
    parser = harness.timing_parser(__doc__)
    parser.add_argument("--links", nargs="+", choices=LINKS, default=["tls"], help="(tls)")
    parser.add_argument("--workers", type=harness.positive, help="how many (K + 1)")
    parser.add_argument("--link-dir", default="/dev/shm", help="in memory (%(default)s)")
    arguments, flags = harness.parse_arguments(parser)
    arguments.workers = arguments.workers or arguments.k + 1
    rows = []
    with ExitStack() as stack:
        links = {link: start_workers(stack, link, arguments) for link in arguments.links}
        for model in arguments.models:
            contest = Contest(model, arguments.samples)
            trials: dict[str, list[Trial]] = {link: [] for link in links}
            # In turns, so that a change of load reaches every link.
            for link in list(links) * arguments.repeats:
                options = ["-k", str(arguments.k), *links[link], *flags]
                trials[link].append(contest.trial(options, arguments.tolerance))
            rows += [table_row(model, link, trials[link]) for link in links]
    harness.print_table(
        rows,
        f"{harness.describe_timing(arguments, flags)} Workers: {arguments.workers}. "
        "Figures are for one image and all workers, and leave out the set-up and the weights. "
        "The break-even speed counts both directions together.",
    )


if __name__ == "__main__":
    main()
