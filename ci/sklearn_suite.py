"""Run scikit-learn's own tests of GaussianMixture on gpuexpr's: ``python -m ci.sklearn_suite [pytest options]``.

A test is counted only if it makes an instance of our class. The rest test scikit-learn's private functions.
"""

import os
import sys
import tempfile
from collections import Counter
from collections.abc import Generator
from pathlib import Path

import pytest


class Swap:
    """The pytest plugin."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.is_used = False

    def pytest_configure(self) -> None:
        import sklearn.mixture

        from gpuexpr.sklearn import GaussianMixture

        def noted(kind: type, *args: object, **options: object) -> object:
            self.is_used = True
            return object.__new__(kind)

        GaussianMixture.__new__ = staticmethod(noted)
        sklearn.mixture.GaussianMixture = GaussianMixture

    def pytest_runtest_setup(self) -> None:
        self.is_used = False

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        report = yield
        if report.when == "call" or not report.passed:
            is_counted = self.is_used or not report.passed
            self.counts[report.outcome if is_counted else "passed without using it"] += 1
        return report

    def pytest_unconfigure(self) -> None:
        print("gpuexpr's GaussianMixture:", ", ".join(f"{n} {outcome}" for outcome, n in sorted(self.counts.items())))


def main() -> int:
    import sklearn

    folder = Path(sklearn.__file__).parent / "mixture/tests"
    files = [str(folder / name) for name in ("test_gaussian_mixture.py", "test_mixture.py")]
    # Without it, scikit-learn skips the float32 half of its cases.
    os.environ.setdefault("SKLEARN_RUN_FLOAT32_TESTS", "1")
    with tempfile.TemporaryDirectory() as empty:
        # This project's settings for pytest are not those that the tests were written for.
        settings = Path(empty, "pytest.ini")
        settings.touch()
        options = ["-q", "-c", str(settings), "--rootdir", str(folder), "--confcutdir", str(folder.parents[1])]
        return pytest.main([*files, *options, "-p", "no:cacheprovider", *sys.argv[1:]], plugins=[Swap()])


if __name__ == "__main__":
    sys.exit(main())
