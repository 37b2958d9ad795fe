"""One chapter in a real JupyterLab, as a reader in Binder meets it."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import chromium
import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.site

CHAPTER = Path(__file__).parents[2] / "book" / "batch_means.ipynb"
SETTINGS = {
    # Keep every cell in the page, not only those in view.
    "notebook-extension/tracker": {"windowingMode": "none"},
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
}


@pytest.fixture
def address(tmp_path):
    """Start JupyterLab on a copy of the chapter, with settings of its own."""
    shutil.copy(CHAPTER, tmp_path)
    for name, values in SETTINGS.items():
        path = tmp_path / "config/lab/user-settings/@jupyterlab" / f"{name}.jupyterlab-settings"
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(values))
    token = secrets.token_hex()
    environment = os.environ | {
        "JUPYTER_CONFIG_DIR": str(tmp_path / "config"),
        "JUPYTER_RUNTIME_DIR": str(tmp_path / "runtime"),
        "JUPYTER_TOKEN": token,
    }
    options = ["--no-browser", "--ip=127.0.0.1", "--port=0", "--expose-app-in-browser"]
    options += ["--LabApp.extension_manager=readonly", *["--allow-root"] * chromium.ROOT_USER]
    server = subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *options], cwd=tmp_path, env=environment
    )
    try:
        deadline = time.monotonic() + 120
        while not list(tmp_path.glob("runtime/jpserver-*-open.html")):
            assert server.poll() is None and time.monotonic() < deadline, "no JupyterLab started"
            time.sleep(0.2)
        url = json.loads(next(tmp_path.glob("runtime/jpserver-*.json")).read_text())["url"]
        yield f"{url}lab/tree/{CHAPTER.name}?token={token}"
    finally:
        server.terminate()
        server.wait()


def test_a_chapter_renders_runs_and_responds(address):
    with chromium.launch() as browser, chromium.offline_page(browser) as (page, _):
        page.set_default_timeout(120_000)
        page.goto(address)
        page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget?.sessionContext?.kernelDisplayStatus == 'idle'"
        )
        notebook = page.locator(".jp-Notebook")
        expect(notebook.locator(".jp-OutputArea img").first).to_be_visible(timeout=60_000)

        page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells').then(() => null)")
        expect(notebook.locator("[data-mime-type='application/vnd.jupyter.error']")).to_have_count(
            0
        )

        text = notebook.locator(".jp-MarkdownCell .myst")
        expect(text.locator(".katex").first).to_be_attached()
        expect(text.locator(".katex-error")).to_have_count(0)
        prose = "\n".join(text.all_inner_texts())
        assert "Theorem" in prose and "Exercise" in prose
        assert not any(raw in prose for raw in (":::", "prf:", "$$", "Unknown Directive"))

        listing = notebook.locator(".jp-OutputArea [data-mime-type='text/markdown']").first
        expect(listing).to_contain_text("def ")

        widget = notebook.locator(".widget-vbox").first
        picture, handle = widget.locator("img"), widget.locator(".noUi-handle")
        before = picture.get_attribute("src")
        at_start = float(handle.get_attribute("aria-valuenow")) == 0
        track = widget.locator(".noUi-base")
        box = track.bounding_box()
        track.click(position={"x": box["width"] - 2 if at_start else 2, "y": box["height"] / 2})
        expect(picture).not_to_have_attribute("src", before, timeout=30_000)
