"""The task of ``gumfield segment``.

``task`` leads from file to file. ``inputs`` reads what it is given, and it returns a ``report``.
"""
