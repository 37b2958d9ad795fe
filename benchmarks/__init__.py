"""Measurements that are too slow or too noisy for the tests. `make bench` runs them."""

import math
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
PAGES = HERE.parent / "book" / "performance.md", HERE / "README.md"


def row(
    name: str, value: float, method: str, least: float | None = None, most: float | None = None
) -> dict[str, Any]:
    """Return one figure. The range that it should lie in is for the console, not for the page."""
    limits = [f"at least {least:,g}"] if least else []
    limits += [f"at most {most:,g}"] if most is not None else []
    ok = (least or -math.inf) <= value <= (math.inf if most is None else most)
    return {"name": name, "value": value, "target": ", ".join(limits), "ok": ok, "method": method}


def publish(group: str, text: str) -> None:
    """Replace a group's table, on the page that has it."""
    (page,) = (page for page in PAGES if f"<!-- {group} -->" in page.read_text("utf-8"))
    before, _, after = re.split(f"(?s)(<!-- {group} -->.*?<!-- end -->)", page.read_text("utf-8"))
    page.write_text(f"{before}<!-- {group} -->\n{text}\n<!-- end -->{after}", "utf-8")


def in_turn(jobs: list[Callable[[], float]], rounds: int = 5) -> list[float]:
    """Return each job's median seconds per unit of the work that it reports.

    The jobs run in turn, so that a change in the machine's speed meets them all. The median of
    three or more rounds leaves out the first, which compiles.
    """
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, seconds in zip(jobs, times, strict=True):
            start = time.perf_counter()
            work = job()
            seconds.append((time.perf_counter() - start) / work)
    return [sorted(seconds)[rounds // 2] for seconds in times]
