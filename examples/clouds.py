"""Fill the gaps of a map in a file, and see how sure each site is."""

import matplotlib.pyplot as plt
from matplotlib.colors import ListedColormap

import gumfield as gf

cloudy = gf.read_map("examples/data/cloudy.tif", window=[(40, 120), (130, 240)])
fit = gf.fit_dgum(cloudy)
# The model counts its labels from 0, and the map's codes start at 1.
known = cloudy.codes - 1
given = fit.model.condition(known)
filled = given.sample(0)
sureness = given.probabilities(0, n_draws=64).max(axis=0)

colours = ListedColormap([cloudy.colours[code] for code in fit.classes])
figure, panels = plt.subplots(1, 3, figsize=(9, 2.5), layout="constrained")
for panel, title, picture in [
    (panels[0], "a map with clouds", known),
    (panels[1], "filled", filled),
]:
    panel.imshow(picture, cmap=colours, interpolation="nearest")
    panel.set(title=title, xticks=[], yticks=[])
figure.colorbar(panels[2].imshow(sureness, cmap="magma"), shrink=0.8)
panels[2].set(title="P(most likely class)", xticks=[], yticks=[])
figure.savefig("clouds.png")
