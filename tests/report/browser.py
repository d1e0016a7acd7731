"""A report in headless Chromium, with no network."""

import base64
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

_QUIET = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
_PROBE = """<script>
const errors = [];
addEventListener("error", event => errors.push(event.message));
const cells = (listing, column) => [...listing.part("tbody").rows].map(row => row.cells[column].textContent);
const search = (listing, text) => { listing.search.value = text; listing.search.dispatchEvent(new Event("input")); };
const point = (element, kind, x, y) => {
  const box = element.getBoundingClientRect();
  element.dispatchEvent(new MouseEvent(kind, {clientX: box.left + x, clientY: box.top + y}));
};
addEventListener("load", async () => {
  // Virtual time would otherwise run out while the columns are inflated.
  const busy = new MessageChannel();
  busy.port1.onmessage = () => busy.port2.postMessage(0);
  busy.port2.postMessage(0);
  let seen;
  try {
    await Promise.all(listings.map(listing => listing.ready));
    seen = await (async () => { BODY })();
  } catch (error) { errors.push(String(error.stack)); }
  const bytes = new TextEncoder().encode(JSON.stringify({seen, errors}));
  document.body.textContent = "SEEN " + btoa(String.fromCharCode(...bytes));
  busy.port1.close();
});</script>"""


def seen_in(report, script, width=1280):
    """What the body of an async function returns once the page is ready. Any error in the page fails the test."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not installed")
    probed = Path("probed.html").resolve()
    page = Path(report).read_text().replace("</body>", _PROBE.replace("BODY", script) + "</body>")
    probed.write_text(page.replace("<body>", f'<body style="width: {width - 32}px">'))
    options = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={probed.parent / 'profile'}", *_QUIET]
    line = [browser, *options, "--virtual-time-budget=60000", "--dump-dom", probed.as_uri()]
    shown = subprocess.run(line, capture_output=True, text=True, timeout=120).stdout
    found = json.loads(base64.b64decode(re.search(r"SEEN ([\w+/=]{8,})", shown)[1]))
    assert found["errors"] == []
    return found["seen"]
