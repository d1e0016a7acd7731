"""Where PyTorch departs from the array API. It is never imported here: a tensor shows that the caller has done so."""

import sys

import numpy as np

from gpuexpr.backend.aliases import Array, Host


def is_tensor(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_plain(array: Array) -> bool:
    """Whether an array is no more than its numbers: a tensor may also record gradients, or be sparse."""
    return not is_tensor(array) or not (array.requires_grad or array.layout != sys.modules["torch"].strided)


def plain(array: Array) -> Array:
    """The numbers alone, on their device. A dense tensor is not copied."""
    return array if is_plain(array) else array.detach().to_dense()


def tensor_to_host(tensor: Array) -> Host:
    """NumPy has no bfloat16 or float8. They become float64, the type that they are computed in."""
    torch = sys.modules["torch"]
    tensor = plain(tensor).cpu()
    foreign = tensor.is_floating_point() and tensor.dtype not in (torch.float16, torch.float32, torch.float64)
    return (tensor.double() if foreign else tensor).numpy(force=True)


def shareable(array: Host) -> Host:
    """A NumPy array that PyTorch can wrap: it refuses strides that run backwards, and warns of read-only memory."""
    awkward = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    return np.array(array) if awkward or not array.flags.writeable else array
