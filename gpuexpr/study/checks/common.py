"""Limits and sentences that several checks share."""

#: Of their rows or their signal, files that belong together have at least this share in common.
LEAST_SHARED = 0.8
OTHER_GENOME = "They may be of different genomes or builds, or name their chromosomes differently."
#: Findings are many from this share of the rows, and go one way from this share of themselves.
_MANY, _ONE_WAY = 0.2, 0.9


def are_many_and_one_way(up: int, down: int, n_rows: int) -> bool:
    return up + down >= _MANY * n_rows and max(up, down) >= _ONE_WAY * (up + down)


def how_to_normalize(transform: str) -> str:
    return "Try --normalize quantile." if transform == "counts" else "Try --normalize median, or quantile."


def off_scale(transform: str) -> str:
    return f"Unless you expect a global change, the samples are not on one scale. {how_to_normalize(transform)}"
