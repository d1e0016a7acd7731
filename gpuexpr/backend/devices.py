"""Choosing a device, and what fits in its memory."""

import math
import re
import sys
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from types import ModuleType

import array_api_compat as compat

from gpuexpr.backend.cupy_namespace import cupy_namespace
from gpuexpr.backend.settings import host_memory, settings
from gpuexpr.backend.space import Array, Space, host_space
from gpuexpr.errors import InputError, first_line, format_bytes

#: Bytes that are not worth asking the system about.
_ALWAYS_FITS = 16 * 2**20
#: Seconds on the CPU below which a card cannot repay its start: importing CuPy and, on a first run, compiling the
#: hundred kernels of a command at 0.17 s each.
_WORTH_A_CARD = 10.0


@dataclass(frozen=True)
class Device:
    """The outcome of a device request: `name` is ``"cpu"`` or ``"cuda:N"``.

    After a fallback, `reason` says why the GPU was refused and `remedy` what would fix it.
    """

    name: str
    reason: str = ""
    remedy: str = ""


class OutOfDeviceMemory(InputError):
    """A request that a GPU cannot hold, though the host might."""

    def __init__(self, message: str, shortage: str = "") -> None:
        super().__init__(message)
        #: The message without its remedy.
        self.shortage = shortage


def gpu_of(values: Array) -> str | None:
    """``"cuda:N"`` for a CuPy array, and None for anything else."""
    return f"cuda:{values.device.id}" if compat.is_cupy_array(values) else None


def is_worth_a_card(cpu_seconds: float) -> bool:
    return cpu_seconds >= _WORTH_A_CARD


def select_device(device: str = "auto", *, cpu_seconds: float = math.inf) -> Device:
    """Resolve ``"cpu"``, ``"cuda"``, ``"cuda:N"`` or ``"auto"``. Only ``"auto"`` falls back.

    For work of under 10 `cpu_seconds` it takes the CPU, without importing CuPy.
    """
    match = re.fullmatch(r"cpu|auto|cuda(?::(\d+))?", str(device))
    if match is None:
        raise InputError(f"device is {device!r}; choose 'cpu', 'cuda', 'cuda:N' or 'auto'.")
    if device == "cpu":
        return Device("cpu")
    if device == "auto" and not is_worth_a_card(cpu_seconds) and (sys.modules.get("cupy") or find_spec("cupy")):
        reason = f"work of under {_WORTH_A_CARD:g} s on the CPU is too small to gain from one"
        return Device("cpu", reason, "To use one all the same, give the device cuda.")
    found = _probe(int(match[1] or 0))
    if found.name == "cpu" and device != "auto":
        raise InputError(f"device {device!r} cannot be used: {found.reason}. {found.remedy}")
    return found


def device_space(device: str, itemsize: int) -> Space:
    name = select_device(device).name
    if name == "cpu":
        return host_space(itemsize)
    import cupy

    xp = cupy_namespace()
    return Space(xp, cupy.cuda.Device(int(name.removeprefix("cuda:"))), xp.float32 if itemsize == 4 else xp.float64)


@cache
def _probe(number: int) -> Device:
    """CuPy imports without a driver and loads its libraries late, so only real work proves a GPU."""
    try:
        import cupy

        version = str(cupy.__version__)
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        return Device(
            "cpu",
            "CuPy is not installed" if absent else f"CuPy does not import ({first_line(error)})",
            "With an NVIDIA GPU, run pip install '.[cuda12]' or '.[cuda13]' in a clone of gpuexpr, "
            "to match the CUDA version that nvidia-smi shows. Keep only one of them installed.",
        )
    if int(version.split(".")[0]) < 14:
        return Device("cpu", f"CuPy {version} is older than 14", "Upgrade CuPy with pip install -U.")
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        return Device(
            "cpu",
            f"CUDA found no usable driver or GPU ({first_line(error)})",
            "Check that nvidia-smi works; on a cluster, ask for a GPU (srun --gres=gpu:1).",
        )
    if number >= count:
        return Device("cpu", f"CUDA sees {count} GPUs, numbered from 0", "Check CUDA_VISIBLE_DEVICES.")
    return _try_work(cupy, number)


def _try_work(cupy: ModuleType, number: int) -> Device:
    try:
        with cupy.cuda.Device(number):
            root = cupy.eye(4) * 2.0
            trace = float(cupy.linalg.cholesky(root @ root).sum())
    except Exception as error:
        return Device(
            "cpu",
            f"a trial computation failed ({first_line(error)})",
            "If a CUDA library is missing, run pip install 'cupy-cuda12x[ctk]' or 'cupy-cuda13x[ctk]'. "
            "Cards older than Turing, such as the V100, need the CUDA 12 build.",
        )
    if abs(trace - 8) > 1e-9:
        return Device("cpu", f"a trial computation gave {trace}, not 8", "Reinstall the driver and CuPy.")
    return Device(f"cuda:{number}")


def free_memory(space: Space, *, budgeted: bool = True) -> int:
    """Bytes that a request may take in this space. On a card, the user's budget counts only if `budgeted`."""
    if not compat.is_cupy_namespace(space.xp):
        return host_memory()
    import cupy

    with space.device:
        pool = cupy.get_default_memory_pool()
        # Arrays that were released stay in CuPy's pool, where the driver counts them as used.
        free = int(space.device.mem_info[0] + pool.free_bytes())
        if limit := pool.get_limit():
            free = min(free, max(int(limit - pool.used_bytes()), 0))
    return min(free, settings.memory or free) if budgeted else free


@cache
def card_memory(number: int) -> int:
    """All of it, free or not."""
    import cupy

    return int(cupy.cuda.runtime.getDeviceProperties(number)["totalGlobalMem"])


def empty_pool(space: Space) -> None:
    """Return the released arrays of a GPU to its driver. A small array that is cut from a large one would pin it."""
    import cupy

    with space.device:
        cupy.get_default_memory_pool().free_all_blocks()


def require_memory(size: float, space: Space, what: str, remedy: str) -> None:
    """Refuse before allocating, rather than freeze the machine."""
    if size <= min(_ALWAYS_FITS, settings.memory or size):
        return
    free = free_memory(space)
    if size > free:
        shortage = f"{what} would need {format_bytes(size)}, and {format_bytes(free)} is available"
        if compat.is_cupy_namespace(space.xp):
            raise OutOfDeviceMemory(f"{shortage} on the GPU. {remedy} Or use the CPU.", shortage)
        raise InputError(f"{shortage}. {remedy}")


def gpu_count() -> int:
    if select_device("auto").name == "cpu":
        return 0
    import cupy

    return int(cupy.cuda.runtime.getDeviceCount())


def describe_cuda() -> dict[str, str]:
    """What can be learnt about CuPy, the driver and the cards, however little of them works."""
    try:
        import cupy

        runtime = cupy.cuda.runtime
        facts = {"CuPy": str(cupy.__version__)}
    except Exception:
        return {"CuPy": "not available"}
    try:
        for name, version in (("runtime", runtime.runtimeGetVersion), ("driver", runtime.driverGetVersion)):
            number = version()
            facts[f"CUDA {name}"] = f"{number // 1000}.{number % 1000 // 10}" if number else "none"
        for number in range(runtime.getDeviceCount()):
            card = runtime.getDeviceProperties(number)
            facts[f"cuda:{number}"] = (
                f"{card['name'].decode()}, capability {card['major']}.{card['minor']}, "
                f"{format_bytes(card['totalGlobalMem'])}"
            )
    except Exception as error:
        facts["CUDA error"] = first_line(error)
    return facts
