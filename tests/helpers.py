"""Shared by the tests of laws."""

import numpy as np

# With a few hundred comparisons in the suite, a correct sampler fails at 4.5 standard errors for
# well under 1% of seeds.
N_ERRORS = 4.5
#: Set by ``pytest --seed``.
SEED = 0


def seeded(number):
    """The seed for a draw that a test calls by this number. A test must pass for any."""
    return number + 1000 * SEED


def assert_mean(samples, expected):
    """Independent samples, along the first axis, have this mean."""
    samples = np.asarray(samples, np.float64)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    gap = np.abs(samples.mean(axis=0) - expected)
    assert np.all(gap <= N_ERRORS * error), (
        f"mean {samples.mean(axis=0)} is {np.max(gap / error):.1f} standard errors from {expected}"
    )


def assert_estimates(estimates, truth, spread, bias=0):
    """Independent estimates, along the first axis, have about this mean.

    ``spread`` and ``bias`` are the standard deviation and the mean error of one estimate, as
    measured over 20 to 100 other seeds. Unlike ``assert_mean``, this serves for a few estimates.
    """
    errors = np.mean(estimates, axis=0) - truth
    allowed = bias + N_ERRORS * np.divide(spread, np.sqrt(len(estimates)))
    assert np.all(np.abs(errors) <= allowed), f"the mean is off by {errors}; {allowed} is allowed"


def pair_ends(fields, offset):
    """The two ends of every pair at an offset that does not wrap, one row per field."""
    fields = np.asarray(fields)
    sides = fields.shape[1:]
    head = [slice(max(0, -o), n - max(0, o)) for o, n in zip(offset, sides, strict=True)]
    tail = [slice(max(0, o), n - max(0, -o)) for o, n in zip(offset, sides, strict=True)]
    return fields[:, *head].reshape(len(fields), -1), fields[:, *tail].reshape(len(fields), -1)


def agreement(fields, offset):
    first, second = pair_ends(fields, offset)
    return (first == second).mean(axis=1)


def variogram(fields, offset):
    first, second = pair_ends(fields, offset)
    return ((first - second).astype(np.float64) ** 2).mean(axis=1) / 2
