"""Ctrl-C during start-up is quiet, and ends with status 130."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

ENTRIES = {
    "module": "import runpy; runpy.run_module('gpuexpr', run_name='__main__')",
    "script": "from gpuexpr.cli import main; main()",
}
#: Where the signal may land within an import.
PLACES = {
    "plainly": "press()",
    "in a finaliser": "type('Doomed', (), {'__del__': lambda _: press()})(); time.sleep(5)",
    "where it becomes another error": "convert()",
}
PROGRAM = """
import signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
def press():
    signal.raise_signal(signal.SIGINT)
def convert():
    try:
        press()
    except BaseException:
        raise ImportError('initialisation failed')
class Interrupter:
    def find_spec(self, name, *_):
        if name == {module!r}:
            sys.meta_path.remove(self)
            {place}
sys.meta_path.insert(0, Interrupter())
{entry}
"""


def interrupted(folder, **parts):
    command = [sys.executable, "-c", PROGRAM.format(**parts), "demo", "--out", "out"]
    done = subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True)
    return done.returncode, done.stderr.decode(), list(folder.iterdir())


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("module", ["gpuexpr.cli.signals", "lazy_loader", "typer", "gpuexpr.cli.pca", "numpy"])
def test_during_any_import(tmp_path, entry, module):
    assert interrupted(tmp_path, entry=ENTRIES[entry], module=module, place="press()") == (130, "", [])


@pytest.mark.parametrize("place", PLACES)
def test_wherever_it_lands(tmp_path, place):
    assert interrupted(tmp_path, entry=ENTRIES["script"], module="numpy", place=PLACES[place]) == (130, "", [])


def test_within_a_step_of_the_demo(tmp_path):
    found = interrupted(tmp_path, entry=ENTRIES["script"], module="gpuexpr.chip.ipip.compare", place="press()")
    assert found == (130, "", [])


def test_nothing_is_imported_before_main():
    program = "import sys; before = set(sys.modules); import gpuexpr.cli; print(*sorted(set(sys.modules) - before))"
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["gpuexpr", "gpuexpr.cli"]


def test_a_closed_terminal_leaves_nothing_unless_under_nohup(tmp_path):
    hang_up = {"module": "gpuexpr.chip.ipip.compare", "place": "signal.raise_signal(signal.SIGHUP); press()"}
    for handler, status in (("SIG_DFL", 129), ("SIG_IGN", 130)):
        entry = f"signal.signal(signal.SIGHUP, signal.{handler}); {ENTRIES['script']}"
        assert interrupted(tmp_path, entry=entry, **hang_up) == (status, "", [])


def test_workers_leave_ctrl_c_to_the_command(tmp_path):
    """A terminal signals every process of the command."""
    program = (
        "import os, signal, time, gpuexpr.cli, gpuexpr.cli.run\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "gpuexpr.cli.run.Run.expression = lambda *_: (os.killpg(0, signal.SIGINT), time.sleep(60))\n"
        "gpuexpr.cli.main(['pca', 'x.tsv', '--workers', '1', '--device', 'cpu'])"
    )
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=variables, capture_output=True, start_new_session=True
    )
    assert (done.returncode, done.stderr.decode(), list(tmp_path.iterdir())) == (130, "", [])
