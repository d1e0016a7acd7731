"""The cards and their memory, which is the host's."""

import bisect
import ctypes
import os
import threading

import numpy as np

DEFAULT_MEMORY = 4 * 2**30
_ALIGNMENT = 512


class DeviceFault(RuntimeError):
    """What would be an illegal access or an invalid launch on a real card."""


class Card:
    def __init__(self, number):
        self.number = number
        self.memory = int(os.environ.get("GPUEXPR_EMULATOR_MEMORY", DEFAULT_MEMORY))
        self.used = 0


def _visible_count():
    listed = os.environ.get("CUDA_VISIBLE_DEVICES", "0,1")
    return len({"0", "1"} & set(listed.split(",")))


class _Current(threading.local):
    number = 0


cards = [Card(number) for number in range(_visible_count())]
current = _Current()
_starts, _allocations = [], {}


def allocate(size, card=None):
    """Memory of a card, or pinned memory of the host. It is full of NaN, so that a read before a write shows."""
    buffer = np.full(size + _ALIGNMENT, 0xFF, np.uint8)
    address = -(-buffer.ctypes.data // _ALIGNMENT) * _ALIGNMENT
    _allocations[address] = (buffer, size, card)
    bisect.insort(_starts, address)
    if card:
        card.used += size
    return address


def release(address):
    if address:
        _starts.remove(address)
        _, size, card = _allocations.pop(address)
        if card:
            card.used -= size


def owner(address):
    """The card that holds an address, or None for the host."""
    if not (after := bisect.bisect_right(_starts, address)):
        return None
    start = _starts[after - 1]
    _, size, card = _allocations[start]
    return card if address < start + size else None


def require_local(address, user):
    """The cards have no peer access."""
    card = owner(address)
    if card is None or card.number != current.number:
        where = f"card {card.number}" if card else "the host"
        raise DeviceFault(f"{user} runs on card {current.number} and was given memory of {where}")


def view(address, dtype, shape, strides=None):
    """Memory as a NumPy array. Strides count items."""
    itemsize = np.dtype(dtype).itemsize
    if 0 in shape:
        return np.empty(shape, dtype)
    if strides is None:
        return view(address, dtype, (int(np.prod(shape)),), (1,)).reshape(shape)
    extent = 1 + sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))
    memory = (ctypes.c_char * (extent * itemsize)).from_address(address)
    return np.ndarray(shape, dtype, memory, strides=[stride * itemsize for stride in strides])
