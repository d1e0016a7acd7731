"""Which of its routes a primitive takes, and that a call's choice holds wherever its blocks run."""

import pickle
import threading

import numpy as np
import pytest

import gpuexpr as gx
from gpuexpr.backend.kernels import assignment, softmax
from gpuexpr.backend.kernels.cpu import CpuKernel
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.space import host_space
from gpuexpr.backend.threads import parallel_map
from gpuexpr.table.containers import computing
from gpuexpr.table.deferred import Deferred

X, HOST = np.zeros((4, 3)), host_space()
SMALL, LARGE = 99, 101


class Stub(CpuKernel):
    """Stands for stored code, or for code that is still being compiled."""

    def __init__(self, name="stub", is_stored=True):
        super().__init__(name, itemsizes=(8,))
        self.is_stored, self.requests = is_stored, 0
        self._variants = {8: self}

    def seek(self, saving):
        self.requests += 1
        return self if self.is_stored else None


def primitive_of(*kernels, **options):
    primitive = Primitive(lambda x: "definition")
    primitive.on_cpu(*kernels, saves=1e-3, widest=3, blocks=4, **options)(lambda *_: "kernel")
    return primitive


@pytest.fixture(autouse=True)
def auto():
    with gx.configure(kernels="auto"):
        yield


@pytest.mark.parametrize(
    ("switch", "work", "x", "route"),
    [
        ("auto", SMALL, X, "definition"),
        ("auto", LARGE, X, "kernel"),
        (True, 0, X, "kernel"),
        (False, LARGE, X, "definition"),
        *((switch, LARGE, x, "definition") for switch in ("auto", True) for x in (X.T, X.astype(np.float32))),
    ],
)
def test_the_route_follows_the_switch_the_work_the_width_and_the_float_type(switch, work, x, route):
    primitive = primitive_of(kernel := Stub())
    with gx.configure(kernels=switch), computing(x) as table:
        primitive.expect(table.space, work, x.shape[1])
        assert primitive(x) == route
        assert primitive.block_size(10, table.space, x.shape[1]) == (40 if route == "kernel" else 10)
    assert route == "kernel" or not kernel.requests


def test_code_that_arrives_during_a_call_waits_for_the_next():
    primitive = primitive_of(Stub("first"), late := Stub("second", is_stored=False))
    for route in ("definition", "kernel"):
        with computing(X):
            primitive.expect(HOST, LARGE)
            late.is_stored = True
            primitive.expect(HOST, LARGE)
            assert primitive(X) == route


def test_a_choice_belongs_to_its_call_and_to_the_results_that_it_defers():
    primitive = primitive_of(Stub())
    with gx.configure(memory="1MB"), computing(X) as table:
        primitive.expect(HOST, LARGE)
        with computing(X):
            assert primitive(X) == "definition"
        assert primitive(X) == "kernel"
        table.rows.in_memory, seen = False, []
        deferred = Deferred(table, lambda: seen.append(primitive(X)), values_per_row=10**6)
    assert primitive(X) == "definition" and not seen
    deferred.get()
    assert seen == ["kernel"]


def test_a_follower_is_loaded_once_another_kernel_has_paid():
    leader, follower, other = primitive_of(Stub()), primitive_of(Stub("a"), follows=True), primitive_of(Stub("b"))
    for work, route in ((SMALL, "definition"), (LARGE, "kernel")):
        with computing(X):
            leader.expect(HOST, work)
            follower.expect(HOST, 0)
            other.expect(HOST, 0)
            assert (follower(X), other(X)) == (route, "definition")


def test_every_thread_takes_the_calls_route():
    primitive, all_started = primitive_of(Stub()), threading.Barrier(3, timeout=60)

    def on_its_own_thread(_):
        all_started.wait()
        return primitive(X)

    for work, route in ((LARGE, "kernel"), (SMALL, "definition")):
        with gx.configure(threads=3), computing(X):
            primitive.expect(HOST, work)
            assert parallel_map(on_its_own_thread, range(3)) == [route] * 3


def test_workers_take_the_calls_route():
    dask = pytest.importorskip("dask")
    chunks = pytest.importorskip("dask.array").from_array(X, chunks=(2, 3))

    def on_kernel(block):
        return np.array([float(assignment.class_sums.has_kernel(host_space()))])

    for work, count in ((1e12, 2), (1, 0)):
        with dask.config.set(scheduler="processes", num_workers=1), computing(chunks) as table:
            assignment.class_sums.expect(HOST, work)
            assert table.rows.sum(on_kernel) == count


@pytest.mark.parametrize("primitive", [assignment.class_sums, softmax.softmax_sums])
def test_a_primitive_is_pickled_by_name(primitive):
    assert pickle.loads(pickle.dumps(primitive)) is primitive
