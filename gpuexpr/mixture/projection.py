"""The way from a table as it was read to the coordinates that a mixture was fitted in."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace
from gpuexpr.errors import InputError, counted, name_some, warn
from gpuexpr.stats.changes import FILLS, SAVED, Change, OnAxes, Recipe
from gpuexpr.stats.filtering import with_columns
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Labelled, computing, unlabel
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.labels import Names, has_names, is_pandas

_KEY = "projection"


@dataclass(frozen=True, eq=False)
class Projection:
    """The fields of a `Recipe`, and the names of the `variables` that it leaves before any axes."""

    names: list[str]
    layer: str | None
    needed: Host
    changes: tuple[Change, ...]
    variables: list[str]

    @classmethod
    def of(cls, recipe: Recipe, variables: Iterable[object]) -> "Projection":
        names, kept = list(map(str, recipe.names)), list(map(str, variables))
        return cls(names, recipe.layer, recipe.needed, tuple(recipe.changes), kept)

    @property
    def axes(self) -> OnAxes | None:
        return next((change for change in self.changes if isinstance(change, OnAxes)), None)

    def onto(self, x: Data, fitted: Names, device: str | None = None) -> Data:
        """`x` in the coordinates named `fitted`. Rows that are in them already are handed back as they are.

        Those are an array of that width with no names, or a table with the names of the axes.
        """
        x = self._in_layer(with_named_rows(x))
        rows, columns = _names_of(x)
        if not has_names(columns) and not self._are_variables(rows):
            return self._by_position(x, len(fitted), device)
        if not self._are_variables(columns):
            if self._are_variables(rows):
                x, columns = _transposed(x), rows
            elif self.axes is not None and set(map(str, fitted)) <= set(map(str, columns)):
                return x
        places = self._places(columns)
        if is_pandas(x):
            # Its other columns may hold text.
            x, places = x.iloc[:, places], np.arange(len(places))
        return self._changed(x, places, device)

    def _in_layer(self, x: Data) -> Data:
        """Another layer of an AnnData holds the same names on another scale."""
        if self.layer is None:
            return x
        if hasattr(x, "obs_names"):
            if self.layer in x.layers:
                return Labelled(x.layers[self.layer], x.obs_names, x.var_names)
            if self.layer in ("raw", "raw.X") and x.raw is not None:
                return Labelled(x.raw.X, x.obs_names, x.raw.var_names)
        elif not getattr(x, "_layers", None):
            return x
        elif self.layer in x._layers:
            return x.with_layer(self.layer)
        raise InputError(f"The fit was made on the layer {self.layer!r}, which x lacks; put the same values there.")

    def _are_variables(self, names: Names) -> bool:
        if not has_names(names) or len(names) < len(self.needed):
            return False
        return {self.names[place] for place in self.needed} <= set(map(str, names))

    def _by_position(self, x: Data, width: int, device: str | None) -> Data:
        with computing(x) as table:
            given = table.shape[1]
        if given == width:
            if given == len(self.names) and not all(isinstance(step, FILLS) for step in self.changes):
                warn(
                    "x has no names, so it was taken to be in the fit's own coordinates. If it is a table as it was "
                    "read, name its columns, so that it gets the fit's transform and axes."
                )
            return x
        if given != len(self.names):
            raise InputError(
                f"x has {counted(given, 'column')} and no names, but the fit was made on {width}, from a table of "
                f"{len(self.names):,}."
            )
        return self._changed(x, self.needed, device)

    def _places(self, columns: Names) -> Host:
        """Where each needed column is. Those that share a name are matched in order."""
        ours, theirs = _positions(self.names), _positions(columns)
        wanted = [self.names[place] for place in self.needed]
        if absent := [name for name in wanted if name not in theirs]:
            raise InputError(
                f"x lacks {len(absent):,} of the {counted(len(wanted), 'column')} that the fit needs: "
                f"{name_some(absent)}. Its columns are {name_some(columns)}."
            )
        if unclear := [name for name in dict.fromkeys(wanted) if len(theirs[name]) != len(ours[name])]:
            raise InputError(f"x does not name {name_some(unclear)} as many times as the fit's table did.")
        return np.array([theirs[name][ours[name].index(at)] for name, at in zip(wanted, self.needed, strict=True)])

    def _changed(self, x: Data, places: Host, device: str | None) -> Labelled:
        with computing(x, device) as table:
            names = None if table.column_names is None else table.column_names[places]
            table = replace(table, rows=_columns_at(table.rows, places), column_names=names)
            table.reject_non_finite(allow_missing=True)
            for change in self.changes:
                table = replace(table, rows=change.apply(table), column_names=None)
            return table.handing_on(table.rows, table.row_names, None)

    def archived(self) -> tuple[dict[str, Any], dict[str, Host]]:
        """Facts and arrays to add to those of a saved mixture."""
        kinds = {kind: name for name, kind in SAVED.items()}
        steps, arrays = [], {f"{_KEY}.needed": self.needed}
        for place, change in enumerate(self.changes):
            steps.append(kinds[type(change)])
            arrays |= {f"{_KEY}.{place}.{name}": np.asarray(value) for name, value in vars(change).items()}
        return {_KEY: {"names": self.names, "layer": self.layer, "variables": self.variables, "steps": steps}}, arrays


def take_projection(facts: dict[str, Any], arrays: dict[str, Host]) -> Projection | None:
    """That of a saved mixture, if it has one. Its arrays are removed from `arrays`."""
    if (saved := facts.get(_KEY)) is None:
        return None
    changes = []
    for place, kind in enumerate(saved["steps"]):
        prefix = f"{_KEY}.{place}."
        own = {key.removeprefix(prefix): arrays.pop(key) for key in list(arrays) if key.startswith(prefix)}
        changes.append(SAVED[kind](**{name: value if value.ndim else value.item() for name, value in own.items()}))
    return Projection(saved["names"], saved["layer"], arrays.pop(f"{_KEY}.needed"), tuple(changes), saved["variables"])


def _names_of(x: Data) -> tuple[Names, Names]:
    """Those of the rows and of the columns, without reading the values."""
    if is_pandas(x) and x.ndim == 2:
        return x.index, x.columns
    return (None, None) if is_pandas(x) else unlabel(x, "x")[1:]


def _transposed(x: Data) -> Data:
    return x.select_dtypes("number").T if is_pandas(x) else Labelled(*unlabel(x, "x")).transposed()


def _positions(names: Iterable[object]) -> dict[str, list[int]]:
    found = defaultdict(list)
    for place, name in enumerate(names):
        found[str(name)].append(place)
    return found


def _columns_at(rows: Rows, places: Host) -> Rows:
    """A sparse table stays sparse if they are in order."""
    in_order = np.sort(places)
    if len(places) < rows.shape[1]:
        rows = with_columns(rows, in_order)
    if np.array_equal(places, in_order):
        return rows
    return rows.derive(_reordered, rows.space.index(np.searchsorted(in_order, places)))


def _reordered(block: Array, order: Array) -> Array:
    return namespace(block).take(block, order, axis=1)
