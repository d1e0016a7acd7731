"""Runs the README's commands on real files, in the current folder: ``python ci/readme.py DATA PROGRAM``.

The files are found by name under DATA. Each line of result that the README shows must be printed. Only the standard
library is imported, so that PROGRAM may be any install of gpuexpr.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

README = Path(__file__).resolve().parents[1] / "README.md"


class Example(NamedTuple):
    """A command without the program's name, and the passages of its output that are shown."""

    arguments: list[str]
    shown: list[str]

    def link_inputs(self, data: Path) -> None:
        """Put the files under `data` that the command names in the current folder."""
        for path in data.resolve().rglob("*"):
            if path.is_file() and path.name in self.arguments and not Path(path.name).exists():
                Path(path.name).symlink_to(path)

    def missing_from(self, printed: str) -> list[str]:
        return [passage for passage in self.shown if passage not in " ".join(printed.split())]


def examples() -> list[Example]:
    """Those of the ``console`` blocks, in which ``...`` stands for what is left out."""
    found = []
    for block in re.findall(r"^```console\n\$ (.*?)^```", README.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        command, *lines = block.replace("\\\n", "").splitlines()
        passages = [" ".join(passage.split()) for line in lines for passage in line.split("...")]
        found.append(Example(shlex.split(command)[1:], [passage for passage in passages if passage]))
    return found


def main(data: str, program: str) -> None:
    if not (commands := examples()):
        sys.exit("The README has no console block.")
    for example in commands:
        example.link_inputs(Path(data))
        run = subprocess.run([program, *example.arguments, "--no-report"], capture_output=True, text=True)
        missing = example.missing_from(run.stdout)
        if run.returncode or missing:
            command = shlex.join(example.arguments)
            sys.exit(f"gpuexpr {command}: status {run.returncode}, without {missing}\n{run.stdout}{run.stderr}")


if __name__ == "__main__":
    main(*sys.argv[1:])
