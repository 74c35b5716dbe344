"""Tilted beds in 2D, and two cuts through a layered volume."""

import matplotlib.pyplot as plt
from matplotlib.colors import ListedColormap

import gumfield as gf

# A large κ along axis 0 makes the beds thin from top to bottom.
beds = gf.DGUM(4, gf.Matern(kappa=(0.4, 0.03), nu=1.5, angle=0.3)).sample(0, (200, 300))
volume = gf.DGUM(4, gf.Matern(kappa=(0.8, 0.2, 0.2), nu=1.5)).sample(0, (64, 64, 96))

colours = ListedColormap(["#332288", "#ddcc77", "#cc6677", "#88ccee"])
figure, panels = plt.subplots(1, 3, figsize=(9, 2.4), layout="constrained")
views = {"tilted beds": beds, "a level slice": volume[0], "an upright slice": volume[:, 0]}
for panel, (title, view) in zip(panels, views.items(), strict=True):
    panel.imshow(view, cmap=colours, interpolation="nearest")
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("layers.png")
