"""From a function that takes groups of options to a command of Typer's."""

import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace

from typer import Exit

from gpuexpr.cli.options import Common, Reading


def _parts_of(parameter: inspect.Parameter) -> list[inspect.Parameter]:
    """The fields of a group of options; any other parameter as it is."""
    group = parameter.annotation
    return list(inspect.signature(group).parameters.values()) if _is_group(parameter) else [parameter]


def _value_of(parameter: inspect.Parameter, given: dict[str, object]) -> object:
    if not _is_group(parameter):
        return given[parameter.name]
    group = parameter.annotation
    return group(**{field.name: given[field.name] for field in fields(group)})


def _is_group(parameter: inspect.Parameter) -> bool:
    return is_dataclass(parameter.annotation)


def _flattened(parameters: list[inspect.Parameter], call: Callable[..., None], doc: str | None) -> Callable[..., None]:
    """A function for Typer, in which each parameter that is a dataclass is replaced by its fields.

    It runs ``call(given, **arguments)``: the options by their own names, and then the `parameters`, groups rebuilt.
    """
    listed = []
    # The options that many commands share come last.
    for parameter in sorted(parameters, key=lambda parameter: parameter.annotation in (Reading, Common)):
        listed += [part.replace(kind=inspect.Parameter.KEYWORD_ONLY) for part in _parts_of(parameter)]

    def command(**given: object) -> None:
        call(given, **{parameter.name: _value_of(parameter, given) for parameter in parameters})

    vars(command)["__signature__"] = inspect.Signature(listed)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in listed}
    command.__doc__ = doc
    return command


def expanded(function: Callable[..., None]) -> Callable[..., None]:
    """Make a command of a function that takes groups of options."""
    parameters = list(inspect.signature(function).parameters.values())
    return _flattened(parameters, lambda _, /, **arguments: function(**arguments), function.__doc__)


def with_options(function: Callable[..., int | None]) -> Callable[..., None]:
    """The same for ``function(run, ...)``, which also gets the `Common` options and a `Run`.

    It may return an exit status. With ``--device auto`` it is run again on the CPU if the GPU is out of memory.
    """
    name = function.__module__.rpartition(".")[2]

    def call(given: dict[str, object], /, common: Common, **arguments: object) -> None:
        from gpuexpr.cli.checksums import Checksums

        # Begun first, since the imports below leave the other cores idle.
        checksums = Checksums.of_files_among(given)

        from gpuexpr.backend.fallback import fallback_reason, is_out_of_memory
        from gpuexpr.cli.run import running

        def attempt(options: Common, *warnings: str) -> int | None:
            with running(name, options, given, checksums) as run:
                run.page.warnings += warnings
                return function(run, **arguments)

        try:
            status = attempt(common)
        except Exception as error:
            if common.device != "auto" or not is_out_of_memory(error):
                raise
            status = attempt(replace(common, device="cpu"), fallback_reason(error))
        if status:
            raise Exit(status)

    _, *parameters = inspect.signature(function).parameters.values()
    common = inspect.Parameter("common", inspect.Parameter.KEYWORD_ONLY, annotation=Common)
    return _flattened([*parameters, common], call, function.__doc__)
