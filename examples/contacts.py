"""Say which classes touch, give each group its own shape, and hold the shares in this very map."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

import gumfield as gf

shape = (200, 300)
# Class 1 lies between 0 and 2, and 2 between 1 and 3. A sum gives patches of two sizes.
land = gf.Plurigaussian((0, 1, 2, 3), gf.SquaredExponential(25) + gf.SquaredExponential(5, 0.25))
# The outer tuple lays lenses of class 3 over the beds that the inner one cuts.
lenses, beds = gf.SquaredExponential((5, 10)), gf.SquaredExponential((5, 50), angle=0.3)
section = gf.Plurigaussian(((0, 1, 2), 3), [lenses, beds], proportions=[0.3, 0.25, 0.3, 0.15])
deep = np.linspace(0, 0.6, shape[0])[:, None]
views = {
    "(0, 1, 2, 3), exact shares": land.sample(0, shape, exact_proportions=True),
    "((0, 1, 2), 3)": section.sample(0, shape),
    "more lenses with depth": section.sample(0, shape, proportions=[*[(1 - deep) / 3] * 3, deep]),
}

colours = ListedColormap(["#332288", "#ddcc77", "#cc6677", "#88ccee"])
figure, panels = plt.subplots(1, 3, figsize=(9, 2.4), layout="constrained")
for panel, (title, view) in zip(panels, views.items(), strict=True):
    panel.imshow(view, cmap=colours, interpolation="nearest")
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("contacts.png")
