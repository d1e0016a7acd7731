"""The choice between a step's definition and its kernels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar

from gpuexpr.backend.kernels.cpu import CpuKernel
from gpuexpr.backend.kernels.cuda import CudaKernel
from gpuexpr.backend.settings import current_routes, settings
from gpuexpr.backend.space import Space, space_of

_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")
#: Given the loaded kernels and then the definition's arguments, it returns what the definition would.
_Launcher: TypeAlias = Callable[..., Any]

#: Seconds that a call must save to pay for loading LLVM.
_WORTH_LOADING = 0.1


class Primitive(Generic[_Arguments, _Output]):
    """Decorates an array API definition. A call is routed by its first argument's space and last axis, the width."""

    def __init__(self, definition: Callable[_Arguments, _Output]) -> None:
        self.definition, self.__module__ = definition, definition.__module__
        self.cpu: tuple[CpuKernel, ...] = ()
        self.cuda: CudaKernel | None = None
        self._launchers: dict[str, _Launcher] = {}
        self._widest = self._widest_on_card = -math.inf

    def __reduce__(self) -> str:
        return self.definition.__name__

    def __call__(self, *arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Output:
        first: Any = arguments[0]
        return self.route(space_of(first), first.shape[-1])(*arguments, **options)

    def on_cpu(
        self, *kernels: CpuKernel, saves: float = 0, widest: float = math.inf, blocks: float = 1, follows: bool = False
    ) -> Callable[[_Launcher], _Launcher]:
        """`saves` is in seconds per unit of work, and `blocks` the size of its best block over the definition's.

        One that `follows` is loaded for work of any size, once another kernel of the call has paid for LLVM.
        """
        self.cpu, self._saves, self._widest, self._blocks, self._follows = kernels, saves, widest, blocks, follows
        return partial(self._launchers.setdefault, "cpu")

    def on_card(self, kernel: CudaKernel, *, widest: float = math.inf) -> Callable[[_Launcher], _Launcher]:
        self.cuda, self._widest_on_card = kernel, widest
        return partial(self._launchers.setdefault, "cuda")

    def expect(self, space: Space, work: float, width: int = 0) -> None:
        """Say, outside any block, how much work is to come. The first that is large settles the rest of the call.

        That holds on every thread and worker, even if the kernel could not be had then, so that all blocks round alike.
        A nested `computing` starts afresh.
        """
        routes, saving = current_routes(), self._saves * work
        pays = saving >= _WORTH_LOADING or (self._follows and any(routes.values()))
        if pays and settings.kernels == "auto" and space.on_host and width <= self._widest:
            for kernel in self.cpu:
                if kernel.name not in routes:
                    routes[kernel.name] = kernel.loaded(space, saving) is not None

    def route(self, space: Space, width: int = 0, size: int = 0) -> Callable[_Arguments, _Output]:
        """A kernel if one is allowed, suits the width and loads here, and otherwise the definition.

        `size` is for a CUDA kernel that is compiled for each of its `sizes`.
        """
        if not space.on_host:
            if self.cuda and width <= self._widest_on_card and (compiled := self.cuda.loaded(space, size)):
                return partial(self._launchers["cuda"], compiled)
        elif width <= self._widest:
            routes, is_forced = current_routes(), settings.kernels is True
            loaded = [kernel.loaded(space) if is_forced or routes.get(kernel.name) else None for kernel in self.cpu]
            if all(loaded):
                return partial(self._launchers["cpu"], *loaded)
        return self.definition

    def has_kernel(self, space: Space, width: int = 0) -> bool:
        return self.route(space, width) is not self.definition

    def block_size(self, size: int, space: Space, width: int = 0) -> int:
        """The size that suits the route, given the one that suits the definition."""
        return int(size * self._blocks) if space.on_host and self.has_kernel(space, width) else size
