"""Names for what compiled code handles. They are for the reader: Numba infers types, and reads no annotation."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from gpuexpr.backend.space import Host

# In a kernel. The letters are the codes of `cpu.CpuKernel`.

#: `WIDTH` floats that are worked on at once. A number may stand for them.
Lanes: TypeAlias = Any
#: Arrays of the data's float type (``f``), of float64 (``d``), of int64 (``i``) and of booleans (``b``).
Floats: TypeAlias = Host
Doubles: TypeAlias = Host
Integers: TypeAlias = Host
Mask: TypeAlias = Host
#: An array from `Loaded.lanes` (``f``), whose last axis holds one `Lanes`.
Room: TypeAlias = Host
#: An array from `Loaded.tallies` (``f``), whose last axis holds one register of partial sums.
Tallies: TypeAlias = Host

# In an intrinsic, which runs while a kernel is compiled. Neither Numba nor llvmlite ships types.

#: The Numba type of an argument, which is all that an intrinsic sees of it.
Kind: TypeAlias = Any
Signature: TypeAlias = Any
Context: TypeAlias = Any
#: LLVM's writer of instructions, one of its values and one of its types.
Builder: TypeAlias = Any
Value: TypeAlias = Any
ValueType: TypeAlias = Any
#: Writes the instructions of one call, given its operands, and returns its result.
Emitter: TypeAlias = Callable[[Context, Builder, Signature, Sequence[Value]], Value]
#: What an intrinsic returns.
Definition: TypeAlias = tuple[Signature, Emitter]
