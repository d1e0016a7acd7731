"""What the `gpu` fixture gives a test."""

import gc

import numpy as np

from tests.emulator import activity
from tests.emulator.cards import DEFAULT_MEMORY, cards
from tests.emulator.kernels import FORWARDS, Kernel


class EmulatedGPU:
    def __init__(self):
        import cupy

        self.cupy = cupy
        self._limited = False

    def place(self, values, dtype=None, card=0):
        with self.cupy.cuda.Device(card):
            return self.cupy.asarray(np.asarray(values, dtype))

    def measure(self, work):
        """The `Activity` of a call: its launches, library calls, copies and waits."""
        with activity.recording() as recorded:
            work()
        return recorded

    def set_memory(self, size, card=0):
        """Leave a card `size` bytes beyond the arrays that it holds, until the test ends."""
        cards[card].memory = self._held(card) + int(size)

    def set_pool_limit(self, size, card=0):
        """The same, by the limit that CUPY_GPU_MEMORY_LIMIT sets."""
        with self.cupy.cuda.Device(card):
            self.cupy.get_default_memory_pool().set_limit(self._held(card) + int(size))

    def set_order(self, order):
        """Run blocks and threads FORWARDS, BACKWARDS or shuffled by a larger seed, until the test ends."""
        Kernel.order = order

    def restore(self):
        Kernel.order = FORWARDS
        for card in cards if self._limited else ():
            card.memory = DEFAULT_MEMORY
            with self.cupy.cuda.Device(card.number):
                self.cupy.get_default_memory_pool().set_limit(0)

    def _held(self, card):
        self._limited = True
        gc.collect()
        with self.cupy.cuda.Device(card):
            pool = self.cupy.get_default_memory_pool()
            pool.free_all_blocks()
            return pool.used_bytes()
