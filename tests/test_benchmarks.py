"""The benchmarks are too slow to run here, but each must at least load."""

import importlib
import pkgutil

import pytest

import benchmarks

# The scripts for other libraries run in environments of their own.
NAMES = [m.name for m in pkgutil.iter_modules(benchmarks.__path__) if "with_" not in m.name]


@pytest.mark.parametrize("name", NAMES)
def test_it_loads_and_says_what_it_measures(name):
    assert importlib.import_module(f"benchmarks.{name}").__doc__
