"""Zoom into one realisation, fifty million sites from the origin."""

import matplotlib.pyplot as plt
from matplotlib.colors import ListedColormap

import gumfield as gf

# A close view needs more waves than the default, or they would show as a weave.
field = gf.DGUM(4, gf.Matern(kappa=0.05, nu=1.5)).realize(0, n_bands=25_000)

colours = ListedColormap(["#332288", "#ddcc77", "#cc6677", "#88ccee"])
figure, panels = plt.subplots(1, 3, figsize=(9, 2.4), layout="constrained")
for panel, spacing in zip(panels, [8, 2, 0.5], strict=True):
    window = field.window(origin=(5e7, 5e7), shape=(200, 300), spacing=spacing)
    panel.imshow(window, cmap=colours, vmin=0, vmax=3, interpolation="nearest")
    panel.set(title=f"spacing = {spacing}", xticks=[], yticks=[])
figure.savefig("zoom.png")
