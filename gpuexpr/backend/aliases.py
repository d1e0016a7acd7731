"""Names for arrays and their parts. Modules above `space` take them from there."""

from typing import Any, TypeAlias

import numpy as np

#: An array of any supported library. The standard offers no static type for it.
Array: TypeAlias = Any
#: A NumPy array, whatever device the computation runs on.
Host: TypeAlias = np.ndarray[Any, np.dtype[Any]]
#: A library's array API namespace, one of its data types and one of its devices. The standard types none of them.
Namespace: TypeAlias = Any
DType: TypeAlias = Any
ArrayDevice: TypeAlias = Any
#: An array of any library, or what NumPy can make one of: a list, a number, a pandas object.
ArrayLike: TypeAlias = Any
