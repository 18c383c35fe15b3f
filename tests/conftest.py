"""What every Python test needs."""

import os
import signal
from pathlib import Path

import pytest

# A background job starts with these ignored, and the programs under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """No test may write to the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


def expected_skips():
    lines = Path(__file__).with_name("expected-skips.txt").read_text(encoding="utf-8").splitlines()
    listed = [line.split()[0] for line in lines if line and line[0] != "#"]
    return listed + os.environ.get("DK_ALLOW_SKIPS", "").split()


def fail_if_skipped_unexpectedly(report):
    """A skip's reason starts with the word for what the machine lacks, and a colon."""
    if not report.skipped:
        return
    is_xfail = hasattr(report, "wasxfail")
    reason = "xfail" if is_xfail else report.longrepr[2].removeprefix("Skipped: ")
    if reason.partition(":")[0] not in expected_skips():
        report.outcome = "failed"
        report.longrepr = f"unexpected skip (see tests/expected-skips.txt): {reason}"
        if is_xfail:
            del report.wasxfail


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    fail_if_skipped_unexpectedly((yield).get_result())


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_make_collect_report():
    fail_if_skipped_unexpectedly((yield).get_result())
