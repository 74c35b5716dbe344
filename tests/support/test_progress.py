import subprocess
import sys

import jax

from gumfield._support import progress
from gumfield.messages import keyword, spelled_as


def test_timed_work_keeps_the_spelling_of_keywords():
    with spelled_as(lambda name, value: f"--{name}"):
        assert progress.timed("fitting", lambda: keyword("nodata"), shown=True) == "--nodata"


def test_timed_work_keeps_the_callers_jax_settings():
    with jax.enable_x64():
        assert progress.timed("fitting", lambda: jax.numpy.zeros(1).dtype, shown=True) == "float64"


def test_a_bar_leaves_no_thread_behind_and_multiprocessing_alone():
    code = """
import multiprocessing, threading
from gumfield._support import progress
for shown in (False, True):
    progress.timed("fitting", lambda: list(progress.counted(range(3), 3, "tile", shown)), shown)
multiprocessing.set_start_method("spawn")
assert threading.active_count() == 1
"""
    subprocess.run([sys.executable, "-c", code], check=True)
