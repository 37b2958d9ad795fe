"""pytest plugin that keeps nbval's run of each chapter for the site, so that it runs only once.

    python -m pytest -p book._tools.keep_runs --nbval --nbval-current-env book/*.ipynb

The chapters then draw their figures as they do on the site. One whose cells all pass goes into the
cache that `rmslit_chapters` reads.
"""

import copy
import os
import time
from collections.abc import Generator
from pathlib import Path

import nbformat
import pytest
from jupyter_cache import get_cache
from nbval.plugin import IPyNbCell, IPyNbFile

from .rmslit_chapters import cache_folder, store

OUTPUTS = {"stream", "display_data", "execute_result", "error"}
FIGURES = ("<figure", "<slider")
"""How the plain text of a figure begins."""
FOLDER, RUN = pytest.StashKey[Path](), pytest.StashKey["Run"]()


class Run:
    """A chapter with the outputs of the cells that have passed so far.

    It listens to the kernel, since nbval's own record moves all printed text to one place.
    """

    def __init__(self, chapter: IPyNbFile) -> None:
        self.notebook, self.start = copy.deepcopy(chapter.nb), time.perf_counter()
        self.cells = [cell for cell in self.notebook.cells if cell.cell_type == "code"]
        self.passed, self.outputs = 0, []
        self.receive, chapter.get_kernel_message = chapter.get_kernel_message, self._listen

    def _listen(self, timeout: float | None = None, stream: str = "iopub") -> dict:
        """Record a message. Pass it on to nbval without a figure's pixels, which it must ignore."""
        message = self.receive(timeout, stream)
        if message["msg_type"] in OUTPUTS:
            self.outputs.append(nbformat.v4.output_from_msg(message))
        data = message["content"].get("data", {})
        if data.get("text/plain", "").startswith(FIGURES):
            data.pop("text/html", None)
        return message


def pytest_configure(config: pytest.Config) -> None:
    os.environ["RMSLIT_SITE"] = "1"
    config.stash[FOLDER] = cache_folder(config.rootpath)
    get_cache(config.stash[FOLDER]).list_cache_records()  # Create it before the workers start.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: IPyNbCell) -> Generator[None, None, None]:
    chapter = item.parent
    if RUN not in chapter.stash:
        chapter.stash[RUN] = Run(chapter)
    run = chapter.stash[RUN]
    run.outputs = run.cells[item.cell_num].outputs = []
    yield  # This raises if the cell fails.
    run.passed += 1
    if run.passed == len(run.cells):
        seconds = time.perf_counter() - run.start
        store(get_cache(item.config.stash[FOLDER]), run.notebook, chapter.path, seconds)
