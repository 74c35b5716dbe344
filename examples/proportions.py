"""Choose the share of each class, and the size and smoothness of the patches."""

import matplotlib.pyplot as plt
from matplotlib.colors import ListedColormap

import gumfield as gf

colours = ListedColormap(["#332288", "#ddcc77", "#cc6677"])
figure, panels = plt.subplots(1, 3, figsize=(9, 2.4), layout="constrained")
for panel, (kappa, nu) in zip(panels, [(0.1, 0.5), (0.1, 1), (0.3, 4)], strict=True):
    model = gf.DGUM(3, gf.Matern(kappa, nu), proportions=[0.6, 0.3, 0.1])
    panel.imshow(model.sample(0, (200, 300)), cmap=colours, interpolation="nearest")
    panel.set(title=f"κ = {kappa}, ν = {nu}", xticks=[], yticks=[])
figure.savefig("proportions.png")
