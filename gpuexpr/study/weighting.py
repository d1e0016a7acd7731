"""What a study says of the weights that it gave its samples."""

from gpuexpr.backend.space import Host
from gpuexpr.errors import name_some
from gpuexpr.table.aliases import Series

#: Below this share of the median weight, a sample hardly counts.
VERY_LOW = 0.125
_FEW_DF = 8


def note_weights(weights: Series, span: Host, notes: list[str]) -> None:
    """`span` is (samples, rank): the model's columns."""
    note = f"The samples were weighted by their quality, from {weights.min():.2g} to {weights.max():.2g}."
    relative = (weights / weights.median()).sort_values()
    low = relative[relative < VERY_LOW]
    if len(low):
        note += f" Little is left to {name_some(low.index)}: down to {low.min():.2g} of the median weight."
    notes.append(note)
    if len(span) - span.shape[1] < _FEW_DF:
        notes.append(
            "With so few samples, weights also favour replicates that agree by chance, which can give false findings. "
            "Use them when a sample is poor."
        )
