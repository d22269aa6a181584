"""An accelerator made of CPU tensors behind a foreign label. It refuses what a real one refuses.

Inside `with accelerator():`, `device=DEVICE` holds real values. Mixing it with the CPU is an error,
as is `.numpy()`, or an operation whose result on CUDA varies from run to run. With `float64=False`
it is like Apple's MPS.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = "meta"  # the one label that Torch accepts without a driver
_DOUBLE = (torch.float64, torch.complex128)
_COPIES = {"copy", "_to_copy"}
_INDEXING = {"index", "index_put", "_index_put_impl"}  # these take indices from the CPU
# From the manual of torch.use_deterministic_algorithms. They are exact on integers.
_UNORDERED = {
    "cumsum", "index_add", "index_copy", "index_reduce", "scatter_add", "scatter_reduce", "put",
    "bincount", "histc", "grid_sampler_2d_backward", "upsample_linear1d_backward",
    "upsample_bilinear2d_backward", "upsample_bicubic2d_backward", "reflection_pad1d_backward",
    "reflection_pad2d_backward", "replication_pad1d_backward", "replication_pad2d_backward",
}  # fmt: skip


class OnDevice(torch.Tensor):
    is_meta = False
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        self = cls._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=DEVICE
        )
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        raise RuntimeError("A tensor of the mock device was used outside `accelerator()`.")

    def __repr__(self):
        return f"OnDevice({self.host})"

    def __reduce_ex__(self, protocol):
        return OnDevice, (self.host,)

    def tolist(self):
        return self.host.tolist()


def _each(function, value):
    """`value`, with `function` applied to the tensors in it."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        return type(value)([_each(function, item) for item in value])
    return value


def _is_ours(device):
    return device is not None and torch.device(device).type == DEVICE


class _Operations(TorchDispatchMode):
    def __init__(self, float64):
        super().__init__()
        self.float64 = float64

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, given = kwargs or {}, {}

        def unwrap(tensor):
            host = tensor.host if isinstance(tensor, OnDevice) else tensor
            given[id(host)] = tensor
            return host

        hosts, options = _each(unwrap, args), {k: _each(unwrap, v) for k, v in kwargs.items()}
        reads = any(isinstance(tensor, OnDevice) for tensor in given.values())
        writes = reads if kwargs.get("device") is None else _is_ours(kwargs["device"])
        if not reads and not writes:
            return op(*args, **kwargs)
        name = op.overloadpacket.__name__.rstrip("_")
        if reads:
            self._check(name, args, given.values())
        if "device" in options:
            options["device"] = torch.device("cpu")

        def wrap(host):
            if host.dtype in _DOUBLE and not self.float64:
                raise TypeError(f"The mock device has no float64 ({name}).")
            if op._schema.is_mutable and id(host) in given:
                return given[id(host)]
            return OnDevice(host) if writes else host

        # Lazy conjugation is switched off below a dispatch mode, so it is done at once.
        eager = {"_conj": torch.conj_physical, "_neg_view": torch.neg}
        return _each(wrap, eager.get(name, op)(*hosts, **options))

    @staticmethod
    def _check(name, args, tensors):
        strangers = [t for t in tensors if not isinstance(t, OnDevice) and t.ndim]
        if name in _INDEXING and isinstance(args[0], OnDevice):
            strangers = [t for t in strangers if t.dtype not in (torch.bool, torch.int64)]
        if strangers and name not in _COPIES:
            raise RuntimeError(f"Expected all tensors to be on the same device ({name}).")
        if name in _UNORDERED and any(t.is_floating_point() or t.is_complex() for t in tensors):
            raise RuntimeError(f"{name} is not deterministic on CUDA.")


class _Constructors(TorchFunctionMode):
    """Torch builds tensors from Python data out of a dispatch mode's sight."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], OnDevice):
            like = {"dtype": args[0].dtype, "device": DEVICE}
            function, args, kwargs = torch.tensor, args[1:], like | kwargs
        builds = function in (torch.tensor, torch.as_tensor) and _is_ours(kwargs.get("device"))
        if builds and not isinstance(args[0], torch.Tensor):
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


@contextmanager
def accelerator(float64=True):
    with _Operations(float64), _Constructors():
        yield DEVICE
