"""What a table's numbers can be: counts, normalised abundances, intensities, ratios, logs, Ct or proportions."""

from typing import NamedTuple

from gpuexpr.errors import InputError

COUNTS, NORMALIZED, INTENSITIES, RATIOS, LOGS = "counts", "normalized", "intensities", "ratios", "logs"
CT, PROPORTIONS = "ct", "proportions"
#: How a sentence calls each kind, and the transform that it needs.
NOUNS = {
    COUNTS: "read counts",
    NORMALIZED: "normalised abundances",
    INTENSITIES: "raw intensities",
    RATIOS: "unlogged ratios",
    LOGS: "logs",
    CT: "cycle thresholds",
    PROPORTIONS: "proportions",
}
TRANSFORM_OF = {COUNTS: "counts", NORMALIZED: "normalized", INTENSITIES: "log2", RATIOS: "log2", LOGS: "none"}
TRANSFORM_OF |= {CT: CT, PROPORTIONS: PROPORTIONS}
#: Those of any signal, and those of a table of samples.
TRANSFORMS = ("none", "log2", "counts", "normalized")
SAMPLE_TRANSFORMS = (*TRANSFORMS, CT, PROPORTIONS)
CELLS = "cells"
TRANSFORM_CHOICES = ("auto", *SAMPLE_TRANSFORMS, CELLS)
#: No log2 of a measured quantity comes near this.
LARGEST_LOG = 40.0
#: Values that never come below this have their zeros from a failed measurement, not from an absence.
CLEAR_OF_ZERO = 20.0


class Scale(NamedTuple):
    """One of the kinds, and the evidence for it, worded to follow "as"."""

    kind: str
    reason: str
    #: What the user must be told, if this is only the safer of two kinds that the evidence does not tell apart.
    caveat: str = ""

    @property
    def noun(self) -> str:
        return NOUNS[self.kind]

    @property
    def transform(self) -> str:
        return TRANSFORM_OF[self.kind]


class Undecided(InputError):
    """The evidence points two ways, and the findings would depend on which is taken."""
