import nbformat
from nbclient import NotebookClient

SETUP = """
import gpuexpr as gx
from gpuexpr.backend import progress
progress.QUIET_SECONDS = 0
def work():
    with progress.progress("<EM>", 4) as report:
        for done in range(1, 5):
            report(done)
"""
CELLS = [SETUP, "print('before'); work(); work()", "work(); 1 / 0", "with gx.configure(progress=False): work()"]


def test_a_kernel_shows_a_bar_and_leaves_nothing_to_see():
    shown = []

    class Watching(NotebookClient):
        def process_message(self, msg, cell, cell_index):
            if msg["msg_type"] == "update_display_data" and (bar := msg["content"]["data"].get("text/html")):
                shown.append((cell_index, bar))
            return super().process_message(msg, cell, cell_index)

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in CELLS])
    Watching(notebook, timeout=120, allow_errors=True).execute()
    nbformat.validate(notebook)
    assert {cell for cell, _ in shown} == {1, 2} and shown[0][1].startswith('&lt;EM&gt; <progress value="0.250"')
    left = [[output.get("text", output.get("data", "error")) for output in cell.outputs] for cell in notebook.cells]
    assert left == [[], ["before\n", {}], [{}, "error"], []]
