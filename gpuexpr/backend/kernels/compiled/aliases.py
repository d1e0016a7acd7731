"""Names for what compiled code handles. A kernel's own annotations give its signature; Numba infers all else."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeAlias

from gpuexpr.backend.space import Host

# In a kernel, whose arrays also state their number of axes: ``Annotated[Floats, 2]``.

#: `WIDTH` floats that are worked on at once. A number may stand for them.
Lanes: TypeAlias = Any
#: Of the data's float type.
Floats: TypeAlias = Annotated[Host, "data"]
Doubles: TypeAlias = Annotated[Host, "float64"]
Integers: TypeAlias = Annotated[Host, "int64"]
Mask: TypeAlias = Annotated[Host, "bool"]
#: An array from `Loaded.lanes`, whose last axis holds one `Lanes`.
Buffer: TypeAlias = Floats
#: An array from `Loaded.tallies`, whose last axis holds one register of partial sums.
Tallies: TypeAlias = Floats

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
