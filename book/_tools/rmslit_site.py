"""Sphinx extension for what `_config.yml` cannot say.

Environment variables:

RMSLIT_REPOSITORY, RMSLIT_BRANCH
    The repository's web address and branch, for the launch buttons. Without them the address
    comes from GitHub Actions or from the git remote ``origin``, and the branch is ``main``.
"""

import os
import re
import subprocess
from pathlib import Path
from urllib.parse import quote, urlsplit

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.errors import ConfigError
from sphinx_exercise.nodes import solution_node


def web_address(remote: str) -> str | None:
    """The web address of a git remote, without any user or token; None for a local one."""
    if scp := re.fullmatch(r"(?:[^@/:]+@)?([\w-]+(?:\.[\w-]+)+):(?!//)/?(.+)", remote):
        remote = f"ssh://{scp[1]}/{scp[2]}"
    parts = urlsplit(remote)
    path = parts.path.strip("/").removesuffix(".git")
    host = parts.hostname or ""
    if parts.scheme not in ("https", "http", "ssh", "git") or "/" not in path:
        return None
    if not re.fullmatch(r".+\.[a-z]{2,}", host):
        return None
    port = f":{parts.port}" if parts.port and parts.scheme == "https" else ""
    return f"https://{host}{port}/{path}"


def repository(root: Path) -> str | None:
    """Where the book's source is published, if that is known."""
    if given := os.environ.get("RMSLIT_REPOSITORY"):
        if address := web_address(given):
            return address
        raise ConfigError("RMSLIT_REPOSITORY must look like https://HOST/OWNER/NAME")
    if name := os.environ.get("GITHUB_REPOSITORY"):
        return f"{os.environ.get('GITHUB_SERVER_URL', 'https://github.com')}/{name}"
    try:
        git = subprocess.run(
            ["git", "remote", "get-url", "origin"], cwd=root, capture_output=True, text=True
        )
    except FileNotFoundError:
        return None
    return web_address(git.stdout.strip())


def configure(app: Sphinx, config: Config) -> None:
    root = Path(app.srcdir)
    config.bibtex_bibfiles = [f"book/{path.name}" for path in sorted(root.glob("book/*.bib"))]

    address, branch = repository(root), os.environ.get("RMSLIT_BRANCH", "main")
    config.myst_substitutions = {"binder": ""}
    config.html_theme_options["repository_url"] = address or ""
    if address:
        config.html_theme_options.update(
            repository_branch=branch,
            use_repository_button=bool(re.match(r"https://git(hub|lab)\.com/", address)),
            launch_buttons={
                "binderhub_url": "https://mybinder.org",
                "notebook_interface": "jupyterlab",
            },
        )
        launch = f"https://mybinder.org/v2/git/{quote(address, safe='')}/{quote(branch, safe='')}"
        config.myst_substitutions["binder"] = f"[Open in Binder]({launch}?urlpath=lab/tree/book)."


def drop_thebe(app: Sphinx, page: str, template: str, context: dict, doctree: object) -> None:
    """Jupyter Book adds Thebe's scripts twice, which is a script error, and the book uses none."""
    context["script_files"][:] = [
        script
        for script in context["script_files"]
        if "thebe" not in f"{script.filename}{script.attributes.get('body', '')}"
    ]


def fold_solutions(app: Sphinx, doctree: nodes.document) -> None:
    """Move the folded cells that follow a solution into it, so that one click opens both."""
    for solution in list(doctree.findall(solution_node)):
        parent = solution.parent
        for cell in parent[parent.index(solution) + 1 :]:
            if not isinstance(cell, nodes.container) or "tag_hide-cell" not in cell["classes"]:
                break
            cell["classes"].remove("tag_hide-cell")
            cell.attributes.pop("hide_mode", None)
            parent.remove(cell)
            solution[-1].append(cell)


def tidy_docstring(
    app: Sphinx, what: str, name: str, member: object, options: object, lines: list[str]
) -> None:
    """Keep joint attributes together.

    Sphinx would take the first name of ``low, high : ndarray`` for the type of the second.
    """
    if "Attributes" in lines:
        for i in range(lines.index("Attributes"), len(lines)):
            if joint := re.fullmatch(r"(\w+(?:, \w+)+)( : .*)?", lines[i]):
                names = joint[1].replace(", ", "/\N{ZERO WIDTH SPACE}")  # It may wrap there.
                lines[i] = names + (joint[2] or "")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", configure, priority=100)
    app.connect("autodoc-process-docstring", tidy_docstring, priority=100)
    app.connect("doctree-read", fold_solutions)
    app.connect("html-page-context", drop_thebe, priority=100)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
