import jax

from gumfield._support import progress
from gumfield.messages import keyword, spelled_as


def test_timed_work_keeps_the_spelling_of_keywords():
    with spelled_as(lambda name, value: f"--{name}"):
        assert progress.timed("fitting", lambda: keyword("nodata"), shown=True) == "--nodata"


def test_timed_work_keeps_the_callers_jax_settings():
    with jax.enable_x64():
        assert progress.timed("fitting", lambda: jax.numpy.zeros(1).dtype, shown=True) == "float64"
