"""Results with a row per observation, which wait until they are asked for if they are large."""

from collections.abc import Callable

from gpuexpr.backend.settings import current_routes, settings, under_routes
from gpuexpr.backend.space import Array
from gpuexpr.table.containers import Table

_SMALL_BYTES = 64 * 2**20


class Deferred:
    """A per-row result: computed at once for data in memory, and on first use for larger data."""

    def __init__(self, table: Table, compute: Callable[[], Array], *, values_per_row: int) -> None:
        self._pending: tuple[Table, Callable[[], Array]] | None = (table, compute)
        self._value: Array = None
        self._routes = current_routes().copy()
        size = table.shape[0] * values_per_row * table.space.itemsize
        small = _SMALL_BYTES if settings.memory is None else min(_SMALL_BYTES, settings.memory // 8)
        if table.rows.in_memory or size <= small:
            self.get()

    def get(self) -> Array:
        if self._pending is not None:
            table, compute = self._pending
            with table.space.active(), under_routes(self._routes):
                self._value = table.deliver(compute())
                self._pending = None
        return self._value

    def __getstate__(self) -> dict[str, object]:
        return {"_pending": None, "_value": self.get()}
