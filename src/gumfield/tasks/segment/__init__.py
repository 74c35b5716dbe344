"""The task of ``gumfield segment``. ``task`` leads from file to file, and returns a ``report``."""
