"""Two-colour scans: NimbleGen .pair with .pos, and GenePix .gpr."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.io.genome.channels import ChipChannels
from gpuexpr.io.genome.opened import ChipFile, Content
from gpuexpr.io.genome.tracks import coordinates
from gpuexpr.io.text.delimited import from_text
from gpuexpr.io.text.grid import Grid
from gpuexpr.table.aliases import Index
from gpuexpr.table.containers import Stated

_PROBE_ID = ("probe_id", "probe id", "probe.id", "probeid")
_NIMBLEGEN = Stated("intensities", "a NimbleGen .pair file holds raw intensities")
_GENEPIX = Stated("intensities", "a GenePix file holds raw intensities")


def _column(grid: Grid, *names: str) -> int:
    if (found := grid.find(*names)) is None:
        raise InputError(f"{grid.source} has no column {names[0].upper()}; it has {name_some(grid.names, 12)}.")
    return found


def _probe_keys(grid: Grid) -> Index:
    """A probe may be spotted several times; the copies are told apart by their order on the slide."""
    keys = pd.DataFrame({"probe": grid.text(_column(grid, *_PROBE_ID))})
    spot = [grid.text(j) for name in ("x", "y") if (j := grid.find(name)) is not None]
    order = np.lexsort(spot) if spot and not keys["probe"].is_unique else np.arange(len(keys))
    return pd.MultiIndex.from_frame(keys.assign(copy=keys.iloc[order].groupby("probe").cumcount()))


def is_pair(grid: Grid) -> bool:
    return grid.find("pm") is not None and grid.find(*_PROBE_ID) is not None


def join_pairs(contents: dict[str, Content], notes: list[str]) -> ChipChannels:
    """NimbleGen's .pair files, and at most one other table: their .pos."""
    grids = {label: content for label, content in contents.items() if isinstance(content, Grid)}
    pairs = {label: grid for label, grid in grids.items() if is_pair(grid)}
    designs = [grid for label, grid in grids.items() if label not in pairs]
    if len(grids) < len(contents) or len(designs) > 1:
        raise InputError("With NimbleGen .pair files, give one .pos file and nothing else.")
    return _joined_on_probes(pairs, designs[0] if designs else None, notes)


def _joined_on_probes(pairs: dict[str, Grid], design: Grid | None, notes: list[str]) -> ChipChannels:
    """Channels joined on the probe. A .pair's POSITION is within its region, so places come from the .pos."""
    first = next(iter(pairs.values()))
    keys = _probe_keys(first)
    channels = {}
    for name, grid in pairs.items():
        rows = _probe_keys(grid).get_indexer(keys)
        signal = _column(grid, "pm")
        if (rows < 0).any() or grid.n_rows != first.n_rows:
            odd = keys.symmetric_difference(_probe_keys(grid)).get_level_values(0)
            raise InputError(f"{first.source} and {grid.source} do not have the same probes: {name_some(odd)}.")
        channels[name] = grid.numeric([signal], required=True)[signal][rows]
    probes = pd.DataFrame({"probe": keys.get_level_values(0)})
    if design is None:
        notes.append("No .pos file was given, so the probes have no genomic positions.")
        return ChipChannels(rows=probes, values=channels, stated=_NIMBLEGEN)
    length = design.find("length")
    places = pd.DataFrame(
        {
            "probe": design.text(_column(design, *_PROBE_ID)),
            "chrom": design.text(_column(design, "chromosome")),
            "position": coordinates(design, _column(design, "position")),
            "length": 1 if length is None else coordinates(design, length),
        }
    ).drop_duplicates()
    places = places.drop_duplicates("probe", keep=False)
    placed = probes.merge(places, how="left", on="probe").astype({"position": "Int64", "length": "Int64"})
    unplaced = int(placed["chrom"].isna().sum())
    if unplaced == len(placed):
        raise InputError(f"{design.source} places none of the probes; is it this array's design?")
    if unplaced:
        notes.append(f"{counted(unplaced, 'probe')} have no single place in the .pos file, and are in no region.")
    start = placed["position"] - 1
    intervals = pd.DataFrame({"chrom": placed["chrom"], "start": start.clip(lower=0), "end": start + placed["length"]})
    return ChipChannels(rows=placed.drop(columns="length"), intervals=intervals, values=channels, stated=_NIMBLEGEN)


def read_genepix(file: ChipFile) -> ChipChannels:
    """Foreground medians, the denominator of the file's own ratio first. Flagged spots are missing."""
    data, source, label, notes = file.data, str(file.path), file.label, file.notes
    header = re.search(rb'(?im)^(.*[\t,;])?[ "]*(Block|F\d+[ _]Median)[ "]*[\t,;]', data)
    if header is None:
        raise InputError(f"{source} begins like a GenePix file, but has no table of spots.")
    grid = from_text(data, source, replace(file.options, header=True), notes, skip=data.count(b"\n", 0, header.start()))
    matches = (re.fullmatch(r"(?i)F(\d+)[ _]Median", name) for name in grid.names)
    medians = {match[1]: j for j, match in enumerate(matches) if match}
    if len(medians) < 2:
        raise InputError(f"{source} has fewer than two columns like 'F532 Median', so it is not a two-colour scan.")
    ratio = re.search(r"RatioFormulations?=[^\n]*?\((\d+)[^\d/]*/(\d+)", data[: header.start()].decode())
    order = [ratio[2], ratio[1]] if ratio and {ratio[1], ratio[2]} <= set(medians) else sorted(medians, key=int)
    flags = grid.find("flags")
    flagged = np.zeros(grid.n_rows, bool) if flags is None else grid.numeric([flags], required=True)[flags] < 0
    notes.append(
        f"{label or 'The scan'}: foreground medians were used, with no background subtracted; "
        f"{counted(int(flagged.sum()), 'flagged spot')} count as missing."
    )
    values = grid.numeric([medians[wavelength] for wavelength in order], required=True)
    channels = {
        f"{label} F{wavelength}".strip(): np.where(flagged, np.nan, values[medians[wavelength]]) for wavelength in order
    }
    shown = [j for name in ("id", "name", "block", "column", "row") if (j := grid.find(name)) is not None]
    spots = pd.DataFrame({grid.names[j]: grid.text(j) for j in shown})
    return ChipChannels(rows=spots, values=channels, stated=_GENEPIX)


def join_slides(contents: dict[str, Content], notes: list[str]) -> ChipChannels:
    """GenePix slides side by side, each with its dyes in the first slide's order."""
    slides = [slide for slide in contents.values() if isinstance(slide, ChipChannels) and slide.stated is _GENEPIX]
    if len(slides) < len(contents):
        raise InputError("GenePix files can only be compared with other GenePix files.")
    first = slides[0]
    if len(slides) == 1:
        return first
    if any(not slide.rows.equals(first.rows) for slide in slides):
        raise InputError("GenePix files can only be compared with others that have the same spots in the same order.")
    by_dye = [{name.rpartition(" ")[2]: name for name in slide.values} for slide in slides]
    dyes = list(by_dye[0])
    values = {name: column for slide in slides for name, column in slide.values.items()}
    if len(dyes) != 2 or any(set(names) != set(dyes) for names in by_dye):
        return replace(first, values=values)
    values = {names[dye]: values[names[dye]] for names in by_dye for dye in dyes}
    if any(list(names) != dyes for names in by_dye):
        notes.append("The slides' own ratios are not all the same way up; their channels were matched by dye.")
        return replace(first, values=values)
    return replace(first, values=values, by_dye=(list(values)[::2], list(values)[1::2]))
