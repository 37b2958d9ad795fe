"""Sphinx extension that runs the chapters side by side, and only those that have changed.

MyST-NB runs notebooks one after another, and its cache looks at their code alone. So this fills
that cache from several kernels while Sphinx reads the pages, and names the cache's folder after
everything else that a chapter's output depends on.

Environment variables:

RMSLIT_JOBS
    How many chapters run at once. The default is one for each core, up to four.
RMSLIT_ONLY
    Run only the chapter of this name, and show the others' committed outputs.
"""

import hashlib
import importlib.metadata
import itertools
import os
import shutil
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path

import nbformat
from jupyter_cache import get_cache
from jupyter_cache.base import CacheBundleIn, JupyterCacheAbstract
from nbclient import NotebookClient
from sphinx.application import Sphinx
from sphinx.config import Config

SOURCES = ("rmslit/**/*.py", "book/*.json")
LIBRARIES = ("numpy", "numba", "scipy", "matplotlib")
MOST_JOBS = 4
"""Each kernel may take a gigabyte."""


def version(root: Path) -> str:
    """Return a name that changes with the package, the book's data and the libraries."""
    digest = hashlib.sha256(repr([importlib.metadata.version(n) for n in LIBRARIES]).encode())
    for path in sorted(path for pattern in SOURCES for path in root.glob(pattern)):
        digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def cache_folder(root: Path) -> Path:
    """Return the folder of the current cache, and delete those that are out of date."""
    folder = root / "_build" / "chapters" / version(root)
    for outdated in set(folder.parent.glob("*")) - {folder}:
        shutil.rmtree(outdated)
    return folder


def store(
    cache: JupyterCacheAbstract, notebook: nbformat.NotebookNode, path: Path, seconds: float
) -> None:
    """Keep the outputs of a chapter that has run."""
    bundle = CacheBundleIn(notebook, str(path), data={"execution_seconds": seconds})
    cache.cache_notebook_bundle(bundle, check_validity=False, overwrite=True)


class Chapters:
    """The chapters that are being run into a cache."""

    def __init__(self, folder: Path, paths: list[Path], jobs: int, timeout: int) -> None:
        self.cache, self.timeout, self.lock = get_cache(folder), timeout, threading.Lock()
        self.stale = [path for path in paths if not self._is_cached(path)]
        self.finished, self.pool = itertools.count(1), ThreadPoolExecutor(jobs)
        print(f"{len(self.stale)} of {len(paths)} chapters to run, {jobs} at a time", flush=True)
        self.runs: dict[Path, Future[None]] = {
            path: self.pool.submit(self._run, path) for path in self.stale
        }

    def _is_cached(self, path: Path) -> bool:
        try:
            self.cache.match_cache_file(str(path))
        except KeyError:
            return False
        return True

    def _run(self, path: Path) -> None:
        """Run a chapter. One that fails is left to MyST-NB, which runs it again and says why."""
        notebook, start = nbformat.read(path, 4), time.perf_counter()
        resources = {"metadata": {"path": str(path.parent)}}
        options = {"timeout": self.timeout, "record_timing": False}  # Times would change its key.
        NotebookClient(notebook, resources=resources, **options).execute()
        seconds = time.perf_counter() - start
        with self.lock:
            store(self.cache, notebook, path, seconds)
            count = f"{next(self.finished)}/{len(self.stale)}"
            print(f"\n[{count}] {path.stem} ran in {seconds:.0f} s", flush=True)

    def wait_for(self, app: Sphinx, page: str, source: list[str]) -> None:
        if run := self.runs.get(Path(app.env.doc2path(page))):
            wait([run])

    def read_last(self, app: Sphinx, env: object, pages: list[str]) -> None:
        """Have Sphinx read the chapters again, after the pages that need no waiting."""
        running = [app.project.path2doc(path) for path in self.runs]
        pages[:] = [page for page in pages if page not in running] + running

    def stop(self, app: Sphinx, error: Exception | None) -> None:
        self.pool.shutdown(wait=False, cancel_futures=True)


def start(app: Sphinx, config: Config) -> None:
    root = Path(app.srcdir)
    os.environ["RMSLIT_SITE"] = "1"
    # The largest tend to take longest. They go first, so that no core waits long at the end.
    paths = sorted(root.glob("book/*.ipynb"), key=lambda path: -path.stat().st_size)
    if only := os.environ.get("RMSLIT_ONLY"):
        config.nb_execution_excludepatterns = [path.name for path in paths if path.stem != only]
        paths = [path for path in paths if path.stem == only]
    folder = cache_folder(root)
    config.nb_execution_cache_path = str(folder)
    jobs = int(os.environ.get("RMSLIT_JOBS") or min(os.cpu_count() or 1, MOST_JOBS))
    chapters = Chapters(folder, paths, jobs, config.nb_execution_timeout)
    app.connect("env-before-read-docs", chapters.read_last)
    app.connect("source-read", chapters.wait_for)
    app.connect("build-finished", chapters.stop)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", start)
    return {"parallel_read_safe": False, "parallel_write_safe": True}
