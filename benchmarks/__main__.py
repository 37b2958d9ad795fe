"""Run the benchmarks, and write their figures into the performance page or the README here.

``python -m benchmarks speed scaling`` runs only those groups. Use an idle machine.
"""

import importlib
import os
import platform
import sys

import llvmlite.binding
import numba
import numpy as np

from . import publish

IN_STEPS = "efficiency", "budgets", "tight", "chaos", "static"
GROUPS = *IN_STEPS, "first_call", "response", "speed", "scaling", "exact"


def table(rows: list[dict]) -> str:
    lines = ["| Figure | Measured | Method |", "|---|--:|---|"]
    for row in rows:
        value = float(f"{row['value']:.3g}")
        lines.append(f"| {row['name']} | {value:,g} | {row['method']} |")
    return "\n".join(lines)


def machine() -> str:
    return (
        f"Times are for {os.cpu_count()} cores of an {platform.machine()} processor "
        f"({llvmlite.binding.get_host_cpu_name()}), {platform.system()}, "
        f"Python {platform.python_version()}, NumPy {np.__version__}, numba {numba.__version__}."
    )


def main(groups: list[str]) -> None:
    if unknown := set(groups) - set(GROUPS):
        sys.exit(f"unknown benchmarks {sorted(unknown)}; choose from {', '.join(GROUPS)}")
    for group in groups or GROUPS:
        rows, module = [], importlib.import_module(f"benchmarks.{group}")
        for row in module.run():
            verdict = f"({row['target']}) {'ok' if row['ok'] else 'MISSED'}" * bool(row["target"])
            print(f"{row['name']}: {row['value']:.4g} {verdict}", flush=True)
            rows.append(row)
        own_layout = getattr(module, "tables", None)
        for name, text in (own_layout(rows) if own_layout else {group: table(rows)}).items():
            publish(name, text)
        if group not in IN_STEPS:
            publish("machine", machine())


if __name__ == "__main__":
    main(sys.argv[1:])
