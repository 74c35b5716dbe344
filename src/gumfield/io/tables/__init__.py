"""The steps behind ``point_table.read_points``.

``sources`` turns any file or data frame into sheets of text cells (``sheet``). ``headings`` knows
what a heading means, ``columns`` chooses the columns, and ``cells`` reads their numbers and
classes. ``logs`` joins wells to their collars, and makes intervals of their rows. ``reader``
puts these steps together, and ``table`` holds the result.
"""
