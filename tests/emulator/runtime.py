"""The CUDA runtime. Work is done as it is queued, so streams and events have nothing to do."""

import ctypes
import itertools

from cupy_backends.cuda.api import runtime as cuda

from tests.emulator import activity
from tests.emulator.cards import DeviceFault, allocate, cards, current, owner, release

VERSION = 13000
_NO_DEVICE, _INVALID_DEVICE, _OUT_OF_MEMORY = 100, 101, 2
#: By cudaDeviceAttr: the name among the device's properties, and the value of an A100.
_ATTRIBUTES = {
    1: ("maxThreadsPerBlock", 1024),
    8: ("sharedMemPerBlock", 48 * 1024),
    10: ("warpSize", 32),
    16: ("multiProcessorCount", 108),
    39: ("maxThreadsPerMultiProcessor", 2048),
    75: ("major", 8),
    76: ("minor", 0),
    97: ("sharedMemPerBlockOptin", 163 * 1024),
}
_handles = itertools.count(16)


def device_count():
    if not cards:
        raise cuda.CUDARuntimeError(_NO_DEVICE)
    return len(cards)


def set_device(number):
    if not 0 <= number < device_count():
        raise cuda.CUDARuntimeError(_INVALID_DEVICE)
    current.number = number


def attribute(code, _):
    if code not in _ATTRIBUTES:
        raise cuda.CUDARuntimeError(cuda.cudaErrorInvalidValue)
    return _ATTRIBUTES[code][1]


def properties(number):
    return {"name": b"Emulated card", "totalGlobalMem": cards[number].memory, **dict(_ATTRIBUTES.values())}


def memory_info():
    card = cards[current.number]
    return max(card.memory - card.used, 0), card.memory


def malloc(size):
    if size > memory_info()[0]:
        raise cuda.CUDARuntimeError(_OUT_OF_MEMORY)
    return allocate(size, cards[current.number])


def copy(target, source, size, *_):
    if not size:
        return
    giver, taker = owner(source), owner(target)
    if giver is None and taker is None:
        raise DeviceFault("a copy has no card at either end")
    direction = "up" if giver is None else "down" if taker is None else "within" if giver is taker else "between"
    activity.note_copy(direction, size)
    ctypes.memmove(target, source, size)
    if direction == "down":
        activity.note_wait()


def copy_between(target, _target_card, source, _source_card, size, *_):
    copy(target, source, size)


def fill(target, value, size, *_):
    activity.note_copy("within", size)
    ctypes.memset(target, value, size)


def wait(*_):
    activity.note_wait()


def nothing(*_):
    return None


def zero(*_):
    return 0


def new_handle(*_):
    return next(_handles)


ENTRY_POINTS = {
    "driverGetVersion": lambda: VERSION,
    "runtimeGetVersion": lambda: VERSION,
    "getDeviceCount": device_count,
    "getDevice": lambda: current.number,
    "setDevice": set_device,
    "deviceGetAttribute": attribute,
    "getDeviceProperties": properties,
    "deviceCanAccessPeer": zero,
    "memGetInfo": memory_info,
    "malloc": malloc,
    "hostAlloc": lambda size, _flags: allocate(size),
    "pointerGetMemoryType": lambda address: cuda.memoryTypeDevice if owner(address) else 0,
    **dict.fromkeys(["free", "freeHost"], release),
    **dict.fromkeys(["memcpy", "memcpyAsync"], copy),
    **dict.fromkeys(["memcpyPeer", "memcpyPeerAsync"], copy_between),
    **dict.fromkeys(["memset", "memsetAsync"], fill),
    **dict.fromkeys(["deviceSynchronize", "streamSynchronize", "eventSynchronize"], wait),
    **dict.fromkeys(["streamCreate", "streamCreateWithFlags", "eventCreate", "eventCreateWithFlags"], new_handle),
    **dict.fromkeys(["streamIsCapturing", "streamQuery", "eventQuery"], zero),
    **dict.fromkeys(["streamDestroy", "streamWaitEvent", "eventDestroy", "eventRecord"], nothing),
    **dict.fromkeys(["_ensure_context", "_deviceEnsurePeerAccess"], nothing),
}
