"""Filling a map's gaps, or a grid round labelled points.

Start at ``task.fill``. ``data`` reads the observations. For points, ``projection`` gives their
coordinates, ``terrain`` the ground, the area and the covariates, and ``grid`` their cells.
``model`` chooses what fills them, and ``cross_validation`` scores it.
"""
