"""The columns in which DESeq2, edgeR, limma and their like leave their results beside the samples."""

import re

from gpuexpr.io.text.grid import Grid


def _words(pattern: str) -> re.Pattern[str]:
    """The pattern as whole words of a name, with whatever a comparison adds before and after."""
    return re.compile(f"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])".replace(" ", r"[\W_]*"), re.IGNORECASE)


_P_VALUE = _words(r"(adj(usted)? |log(10)? )?[pq] val(ue)?s?|p adj(ust(ed)?)?|adj p|fdr|fwer|svalue|bonferroni")
_CHANGE = _words(r"(log(2|10)? )?fold change|(shrunk |unshrunk )?log(2|10)? fc|l2fc")
_OTHER = _words(r"base mean[ab]?|lfc se|ave expr|base var")
#: These could name samples or their unit, so they are results only beside one that could not.
_AMBIGUOUS = _words(r"(test |wald |[tfz] )?stat(istic)?|lr|log cpm|lfc|fc|ci [lr]|dispersion")
_T, _F, _B = _words("t"), _words("f"), _words("b")


def result_columns(grid: Grid) -> set[int]:
    names = grid.names
    p_values = {j for j, name in enumerate(names) if _P_VALUE.search(name) and _could_be_p_values(grid, j)}
    changes = {j for j, name in enumerate(names) if _CHANGE.search(name)}
    certain = p_values | changes | {j for j, name in enumerate(names) if _OTHER.search(name)}
    comparisons = {rest for j in certain for rest in _rest(names[j], _P_VALUE, _CHANGE, _OTHER)}

    def alike(pattern: re.Pattern[str]) -> set[int]:
        return {j for j, name in enumerate(names) if pattern.search(name) and _rest(name, pattern) & comparisons}

    found = certain | alike(_AMBIGUOUS)
    # A single letter must also stand where its tool puts it: t and F before the p-value, B after it.
    found |= {j for j in alike(_T) | alike(_F) if j - 1 in found and j + 1 in found}
    found |= {j for j in alike(_B) if j - 1 in p_values and _is_log_odds(grid, j, found)}
    return found


def are_fold_changes(grid: Grid, columns: set[int]) -> bool:
    """Several of them and nothing else are data in their own right, as ratios to a reference are."""
    return len(columns) > 1 and all(
        _CHANGE.search(grid.names[j]) and not _P_VALUE.search(grid.names[j]) for j in columns
    )


def _rest(name: str, *patterns: re.Pattern[str]) -> set[str]:
    """What may be left of a name without the statistic: the comparison that it belongs to."""
    matches = (match for pattern in patterns for match in pattern.finditer(name))
    return {re.sub(r"[\W_]+", "", name[: match.start()] + name[match.end() :]).lower() for match in matches}


def _could_be_p_values(grid: Grid, column: int) -> bool:
    values = grid.guess(column).values
    return "log" in grid.names[column].lower() or not (values > 1).any()


def _is_log_odds(grid: Grid, column: int, results: set[int]) -> bool:
    """limma's B comes with its t. Where that was dropped, it is negative somewhere and has no A or C beside it."""
    if any(_T.search(grid.names[j]) for j in results):
        return True
    is_lettered = any(name.upper() in ("A", "C") for name in grid.names)
    return not is_lettered and bool((grid.guess(column).values < 0).any())
