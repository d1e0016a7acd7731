"""Public names, arguments, commands and flags keep working. ``python -m tests.test_public_api`` records new ones."""

import dataclasses
import inspect
import json
import subprocess
import sys

import typer

import gpuexpr as gx
from gpuexpr.cli import app
from tests.support import ROOT

RECORD = ROOT / "tests/reference/public_api.json"


def parameters(function):
    """An entry per parameter: its place if it has one, and its default."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.name != "self":
            yield f"{'' if parameter.kind == parameter.KEYWORD_ONLY else f'{place}:'}{parameter.name}{default}"


def members(name, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [m for base in kind.__mro__ if base.__module__.startswith("gpuexpr") for m in vars(base)]
    # scikit-learn adds these to the class, and its own versions decide them.
    public = sorted({m for m in fields + own if not m.startswith(("_", "set_"))})
    methods = [m for m in public if inspect.isfunction(getattr(kind, m, None))]
    yield name, [m for m in public if m not in methods]
    yield from ((f"{name}.{m}", list(parameters(getattr(kind, m)))) for m in methods)
    if kind is gx.configure or kind.__module__ == "gpuexpr.sklearn":
        yield f"{name}()", list(parameters(kind))


def surface():
    found = {}
    for module in (gx, gx.io, gx.plot, gx.sklearn):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            found.update(members(name, value) if inspect.isclass(value) else [(name, list(parameters(value)))])
    for name, command in typer.main.get_command(app).commands.items():
        found[f"gpuexpr {name}"] = [flag for option in command.params for flag in option.opts + option.secondary_opts]
    return {name: " ".join(entry.replace(" ", "") for entry in entries) for name, entries in sorted(found.items())}


def lacking(wanted, present):
    return [
        f"{name} {entry}".strip()
        for name, entries in wanted.items()
        for entry in ([""] if name not in present else set(entries.split()) - set(present[name].split()))
    ]


def test_nothing_that_was_public_is_gone_or_changed():
    assert lacking(json.loads(RECORD.read_text()), surface()) == []


def test_nothing_becomes_public_by_accident():
    assert lacking(surface(), json.loads(RECORD.read_text())) == []


def test_a_voom_is_built_from_the_fields_that_were_released_in_their_order():
    built = gx.Voom(*range(6), ("a note",), [1.0])
    assert (built.trend, built.notes, built.sample_weights) == (5, ("a note",), [1.0])


def test_importing_the_package_loads_no_library_and_a_star_import_no_extra():
    script = "import sys, gpuexpr; assert 'numpy' not in sys.modules; from gpuexpr import *; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "gpuexpr.factor.pca" in loaded and not {"sklearn", "matplotlib", "pandas"} & set(loaded)


if __name__ == "__main__":
    if RECORD.exists() and (gone := lacking(json.loads(RECORD.read_text()), surface())):
        sys.exit(f"These must keep working: {', '.join(gone)}")
    RECORD.write_text(json.dumps(surface(), indent=1) + "\n")
