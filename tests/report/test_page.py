import base64
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from tests.support import blobs

HOSTILE = [
    "</script><script>document.title='hit'</script>",
    "<img src=x onerror=\"document.title='hit'\">",
    r"$\oops{$",
    "=1+1",
]
# Points at the pixel of the first figure's first mark, searches the last table, and writes down what it saw.
PROBE = """<script>addEventListener("load", () => {
  const image = document.querySelector("figure img"), box = image.getBoundingClientRect();
  const [x, y] = JSON.parse(document.querySelector("figure script").textContent)[0];
  const pointer = {clientX: box.left + x * box.width / 1000, clientY: box.top + y * box.height / 1000};
  image.dispatchEvent(new MouseEvent("mousemove", pointer));
  const canvas = document.createElement("canvas");
  [canvas.width, canvas.height] = [image.naturalWidth, image.naturalHeight];
  canvas.getContext("2d").drawImage(image, 0, 0);
  const pixel = canvas.getContext("2d").getImageData(x * canvas.width / 1000, y * canvas.height / 1000, 1, 1).data;
  const search = [...document.querySelectorAll("input")].pop();
  search.value = "ONERROR";
  search.dispatchEvent(new Event("input"));
  const rows = [...search.parentElement.querySelectorAll("tbody tr")]
    .filter(row => !row.hidden).map(row => row.cells[0].textContent);
  const tip = document.getElementById("tip");
  const seen = {tip: !tip.hidden && tip.textContent, rows, title: document.title, red: pixel[0]};
  seen.drawn = [...document.images].every(picture => picture.naturalWidth);
  document.body.textContent = "SEEN " + btoa(JSON.stringify(seen));
});</script>"""


def test_the_report_in_a_browser(cli, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not installed")
    pd.DataFrame(blobs(4, 4)[0], HOSTILE, HOSTILE).to_csv("x.tsv", sep="\t")
    assert cli("pca", "x.tsv", "--out", "o")[0] == 0
    page = Path("o/report.html").read_text()
    assert not re.search(r"https?://|<link", page) and page.index("Findings") < page.index("<figure") < page.index(
        "<table"
    )
    Path("probed.html").write_text(page.replace("</body>", PROBE + "</body>"))
    quiet = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        f"--user-data-dir={tmp_path / 'profile'}",
        *quiet,
        "--dump-dom",
    ]
    shown = subprocess.run(
        [browser, *options, (tmp_path / "probed.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    seen = json.loads(base64.b64decode(re.search(r"SEEN ([\w+/=]+)", shown)[1]))
    assert seen.pop("red") < 128
    assert seen == {"tip": HOSTILE[0], "rows": [HOSTILE[1]], "title": "gpuexpr pca: x.tsv", "drawn": True}
