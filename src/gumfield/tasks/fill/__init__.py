"""Filling a map's gaps, or a grid round labelled points.

Start at ``task.fill``. ``data`` reads the observations, ``grid`` gives points their cells,
``model`` chooses what fills them, and ``cross_validation`` scores it.
"""
