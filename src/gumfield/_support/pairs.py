"""Counts over pairs of sites in a class map."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gumfield._support import arrays


def is_one_plane(dims: Sequence[object]) -> bool:
    """Two axes, such as time × depth or line × sample, are one map unless draws come first."""
    draws = r"(sample|band|channel|reali[sz]ation|simulation|member|run|draw)s?|ensemble|batch"
    return len(dims) == 2 and not re.fullmatch(draws, str(dims[0]).lower())


def sites_to_pair(class_map: Any, nodata: Any = None) -> arrays.Sites:
    """As ``arrays.sites_of``, but with pairs along both axes of such a plane."""
    plane = arrays.is_xarray(class_map) and is_one_plane(class_map.dims)
    return arrays.sites_of(arrays.xarray_values(class_map) if plane else class_map, nodata)


def count_pairs(
    values: np.ndarray, valid: np.ndarray | None, offset: Sequence[int], periodic: bool = False
) -> tuple[int, int]:
    """(Equal pairs, all pairs) at an offset along the last axes."""

    def ends(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if periodic:
            return array, np.roll(array, tuple(offset), tuple(range(-len(offset), 0)))
        head = [slice(max(-step, 0), -step if step > 0 else None) for step in offset]
        tail = [slice(max(step, 0), step if step < 0 else None) for step in offset]
        return array[(..., *head)], array[(..., *tail)]

    equal = np.equal(*ends(values))
    if valid is None:
        return int(np.count_nonzero(equal)), equal.size
    both = np.logical_and(*ends(valid))
    return int(np.count_nonzero(equal & both)), int(np.count_nonzero(both))


def ring_offsets(shape: Sequence[int], max_distance: int) -> Iterator[tuple[int, list[int]]]:
    """Each (d, offset) whose length is within 0.1 of a whole d. Of ± an offset, one is given."""
    reaches = np.minimum(np.array(shape) - 1, max_distance)
    box = np.indices(2 * reaches + 1).reshape(len(shape), -1).T - reaches
    offsets = box[len(box) // 2 :]
    lengths = np.linalg.norm(offsets, axis=1)
    rings = np.rint(lengths).astype(int)
    chosen = (np.abs(lengths - rings) <= 0.1) & (rings <= max_distance)
    return zip(rings[chosen].tolist(), offsets[chosen].tolist(), strict=True)
