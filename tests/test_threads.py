"""The library inside a program that has threads of its own."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gumfield as gf


@pytest.mark.slow
def test_the_public_calls_give_four_threads_what_they_give_one(tmp_path):
    script = Path(__file__).with_name("in_threads.py")
    # With one BLAS thread from the start, a limit that stays behind would not show.
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, script], cwd=tmp_path, env=variables, check=True, timeout=900)


def test_sampling_in_a_thread_that_outlives_the_main_one(tmp_path):
    code = """
import threading, gumfield as gf
def late():
    threading.main_thread().join()
    options = {"n_samples": 4, "exact_proportions": True, "progress": True}
    gf.maps.sample_to_file("late.tif", gf.DGUM(3, gf.Matern(0.5)), (30, 40), seed=1, **options)
threading.Thread(target=late).start()
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=300)
    expected = gf.DGUM(3, gf.Matern(0.5)).sample(1, (30, 40), n_samples=4, exact_proportions=True)
    np.testing.assert_array_equal(gf.read_map(tmp_path / "late.tif").codes, expected)
