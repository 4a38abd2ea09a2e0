"""Compiling the kernels, and keeping them on disk."""

import os
import shutil
import subprocess
import sys

from numba.core import caching

from napari_suppose.fit.kernels import jit

CALLEE = "from jit import compiled\n@compiled\ndef inner(): return {}\n"
CALLER = """
from callee import inner
from jit import compiled

@compiled
def outer():
    return 2 * inner()

print(outer(), sum(outer.stats.cache_hits.values()))
"""
PRODUCTS = """
import numpy as np
from napari_suppose.fit.separable import Separable

rng = np.random.default_rng(0)
down, values, across = (rng.random(shape) for shape in ((21, 37), (37, 50), (19, 50)))
print(np.abs(Separable.of([down, across])(values) / (down @ values @ across.T) - 1).max())
"""


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_cached_kernel_is_compiled_again_when_what_it_calls_has_changed(tmp_path):
    shutil.copy(jit.__file__, tmp_path)
    (tmp_path / "caller.py").write_text(CALLER)
    answers = []
    for value in (1, 1, 100):
        if not answers or value > 1:
            (tmp_path / "callee.py").write_text(CALLEE.format(value))
        answers.append(python(tmp_path / "caller.py", NUMBA_CACHE_DIR=str(tmp_path / "cache")))
    assert answers == [["2", "0"], ["2", "1"], ["200", "0"]]


def test_kernels_compile_where_nothing_can_be_cached(monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])

    @jit.compiled
    def twice(x):
        return 2 * x

    assert twice(21) == 42
    assert twice.signatures


def test_products_are_right_on_a_processor_with_narrow_registers(tmp_path):
    (error,) = python("-c", PRODUCTS, NUMBA_ENABLE_AVX="0", NUMBA_CACHE_DIR=str(tmp_path))
    assert float(error) < 1e-5
