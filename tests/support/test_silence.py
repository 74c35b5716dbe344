import threading
import warnings

import pytest

from gumfield import DataWarning, FitWarning, GumfieldWarning
from gumfield._support.silence import silenced


def test_only_the_named_categories_are_dropped_and_only_within_the_block():
    with pytest.warns(Warning) as shown:
        with silenced(GumfieldWarning) as outer, silenced(FitWarning) as inner:
            for category in (FitWarning, DataWarning, RuntimeWarning):
                warnings.warn("within", category, stacklevel=1)
        warnings.warn("after", FitWarning, stacklevel=1)
    assert (inner, outer) == ([FitWarning], [DataWarning])
    assert [warning.category for warning in shown] == [RuntimeWarning, FitWarning]


def test_threads_that_overlap_neither_hide_nor_lose_a_warning():
    entered, may_leave = threading.Event(), threading.Event()

    def other():
        with silenced():
            entered.set()
            may_leave.wait()
            warnings.warn("dropped", DataWarning, stacklevel=1)

    thread = threading.Thread(target=other)
    with pytest.warns(Warning) as shown:
        with silenced():
            thread.start()
            entered.wait()
        warnings.warn("meanwhile", DataWarning, stacklevel=1)
        may_leave.set()
        thread.join()
        warnings.warn("after", DataWarning, stacklevel=1)
    assert [str(warning.message) for warning in shown] == ["meanwhile", "after"]
