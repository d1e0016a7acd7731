"""GEO's curated DataSets (GDS) in SOFT format, with the sample sheet in their subsets."""

import re
from dataclasses import replace

import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError
from gpuexpr.io.expression.matrix import Matrix, text_index
from gpuexpr.io.expression.measured import annotation_in, are_unlogged, numbers_in
from gpuexpr.io.expression.opened import Opened
from gpuexpr.io.text.delimited import all_lines, from_text
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Stated

_ATTRIBUTE = re.compile(r'[\s"]*[!^](\w+)\s*=\s*([^\t]*?)[\s",;]*(\t.*)?$')


def is_gds(file: Opened) -> bool:
    return file.has_line(rb"\^DATASET *=")


def read_gds(file: Opened) -> Matrix:
    data = file.data
    begin, end = (re.search(rb'(?im)^[ "]*!dataset_table_' + edge, data) for edge in (b"begin", b"end"))
    if begin is None or end is None:
        raise InputError(f"{file.path} is cut short: its table has no !dataset_table_begin or _end. Download it again.")
    above = data[: begin.start()]
    matches = filter(None, map(_ATTRIBUTE.match, all_lines(above)))
    attributes = [(match[1].lower(), match[2]) for match in matches]
    dataset = dict(attributes)
    options = replace(file.options, header=True)
    grid = from_text(data[: end.start()], str(file.path), options, file.notes, skip=above.count(b"\n") + 1)
    # The full form goes on with the platform's annotation, some of which is numbers.
    samples = [j for j, name in enumerate(grid.names) if re.fullmatch(r"(?i)GSM\d+", name)]
    declared = dataset.get("dataset_sample_count", str(len(samples)))
    if not samples or declared != str(len(samples)):
        raise InputError(f"{file.path} declares {declared} samples, but its table has {len(samples)} GSM columns.")
    values, names = numbers_in(grid, samples), [grid.names[j].upper() for j in samples]
    value_type = dataset.get("dataset_value_type", "")
    if re.fullmatch(r"log ?(10|e) ratio", value_type):
        grid.notes.append(f"GEO gives these values as {value_type}; effects will be in that base, not in log2.")
    return Matrix(
        values=values,
        row_names=text_index(grid.text(0), grid.names[0]),
        column_names=text_index(names),
        row_facts=annotation_in(grid, "identifier", "genetitle", "genesymbol", "geneid"),
        column_facts=_subsets(attributes, names),
        samples_in="columns",
        notes=grid.notes,
        stated=_stated(dataset, values),
    )


def _subsets(attributes: list[tuple[str, str]], samples: list[str]) -> Frame | None:
    """Each subset is one level of the factor that its type names."""
    subsets: list[dict[str, str]] = []
    for key, value in attributes:
        if key == "subset":
            subsets.append({})
        elif subsets:
            subsets[-1][key] = value
    factors: dict[str, dict[str, str]] = {}
    for subset in subsets:
        levels = factors.setdefault(re.sub(r"\W+", "_", subset.get("subset_type", "subset")), {})
        level = subset.get("subset_description", "")
        for sample in re.findall(r"GSM\d+", subset.get("subset_sample_id", "").upper()):
            levels[sample] = f"{levels[sample]}; {level}" if sample in levels else level
    columns = {factor: [levels.get(sample) for sample in samples] for factor, levels in factors.items()}
    return pd.DataFrame(columns, dtype=object) if columns else None


def _stated(dataset: dict[str, str], values: Host) -> Stated | None:
    """GEO's ``count`` is an array's unlogged signal, and its ``transformed count`` may be anything."""
    value_type = dataset.get("dataset_value_type", "").lower()
    if re.fullmatch(r"log ?(2|10|e)? ?ratio", value_type):
        return Stated("logs", f"GEO gives the value type {value_type!r}")
    counts_tags = re.search("SAGE|MPSS|sequencing", dataset.get("dataset_platform_technology_type", ""))
    if value_type == "count" and not counts_tags and are_unlogged(values):
        return Stated("intensities", "GEO's value type 'count' is an array's unlogged signal")
    return None
