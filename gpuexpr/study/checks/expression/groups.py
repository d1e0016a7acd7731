"""No sample sits with another group than its own."""

from gpuexpr.study.checks.distances import misplaced_samples
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import Neighbours


def check(samples: Neighbours) -> Finding | None:
    if samples.layout is None or samples.centred is None:
        return None
    misplaced = misplaced_samples(samples.centred, samples.portion, samples.layout)
    if not misplaced:
        return passed("Every sample is about as near its own group as any other.")
    return failed(
        *(f"By {factor}: {sentence}" for factor, sentence in misplaced.items()),
        "Labels may have been exchanged, or a batch may outweigh the factor: check the sheet, or --exclude.",
    )
