"""One task per command, from files to files: ``sample``, ``describe``, ``fill`` and ``segment``.

Each checks its ``arguments``, reads its input, plans its ``outputs`` before the work starts, and
returns one of the ``reports``.
"""
