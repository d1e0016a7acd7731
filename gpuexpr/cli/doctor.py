"""`gpuexpr doctor`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import gpuexpr as gx
from gpuexpr.cli.commands import with_options
from gpuexpr.errors import InputError, format_bytes

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run


@with_options
def command(
    run: "Run",
    size: Annotated[float, Option(min=0.0001, help="Scale of the problems.")] = 1.0,
    compile_now: Annotated[bool, Option("--compile", help="Compile the CPU's kernels, and the card's, now.")] = False,
    speed: Annotated[bool, Option("--speed", help="Time large works on the card and on all cores.")] = False,
) -> int:
    """Explain the machine. With a GPU, run every method on it and on the CPU, and compare.

    With --speed, time large works instead, in under five minutes.
    The exit status is 1 if any of them disagrees or fails.
    """
    import platform

    from gpuexpr.backend.devices import describe_cuda, device_space
    from gpuexpr.backend.kernels.cache import is_writable
    from gpuexpr.backend.kernels.catalogue import compile_all, describe_cpu, describe_cuda_kernels
    from gpuexpr.backend.settings import host_memory, thread_count
    from gpuexpr.cli.run import versions
    from gpuexpr.table.workloads import automatic_device

    machine = {"system": platform.platform(), "threads": thread_count(), "free memory": format_bytes(host_memory())}
    run.results = facts = machine | versions() | describe_cuda()
    device = automatic_device(None) if run.common.device == "auto" else gx.select_device(run.common.device)
    itemsize = 4 if run.common.dtype == "float32" else 8
    if compile_now:
        if not is_writable():
            raise InputError("Compiled kernels cannot be stored. Set NUMBA_CACHE_DIR to a folder that you may write.")
        compile_all()
    facts["CPU kernels"] = describe_cpu(itemsize, compiled=compile_now)
    if device.name != "cpu":
        if compile_now:
            describe_cuda_kernels(device_space(device.name, 8 if itemsize == 4 else 4), every_size=True)
        if compile_now or not speed:
            facts["CUDA kernels"] = describe_cuda_kernels(device_space(device.name, itemsize), every_size=compile_now)
    run.page.findings += [f"{name}: {value}" for name, value in facts.items()]
    if device.name == "cpu":
        run.page.findings.append(f"No GPU is used: {device.reason or 'the CPU was asked for'}.")
        if device.remedy:
            run.page.findings.append(device.remedy)
        if not speed:
            return 0
    failed = _time_large_works(run, device.name, size) if speed else _try_every_method(run, device.name, size)
    if failed:
        run.page.warnings.append(
            f"The GPU does not give the CPU's results for {', '.join(failed)}. Please report the lines above."
        )
    run.results["failed"] = failed
    return 1 if failed else 0


def _try_every_method(run: "Run", device: str, size: float) -> list[str]:
    """Returns the methods that fail on the device, or disagree with the CPU."""
    import pandas as pd

    from gpuexpr.cli.trials import compare_devices

    table = pd.DataFrame(compare_devices(device, run.common.dtype, size))
    run.write("doctor.tsv", table)
    run.page.table(f"{device} against the CPU", table)
    run.page.findings += table.to_string(index=False, float_format="{:.3g}".format).splitlines()
    failed: list[str] = table["method"][table["verdict"] != "agrees"].tolist()
    return failed


def _time_large_works(run: "Run", device: str, size: float) -> list[str]:
    """Returns the works that fail on the device, or disagree with the CPU."""
    from gpuexpr.cli import speed

    table = speed.time_works(None if device == "cpu" else device, size)
    run.write("speed.tsv", table)
    run.page.table("Seconds for large works", table)
    run.page.findings += ["", *speed.manual_lines(table, run.results.get(device))]
    return list(dict.fromkeys(table["work"][table["verdict"].str.startswith(("DIFFERS", "FAILED"))]))
