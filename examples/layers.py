"""Tilted beds in 2D, and two cuts through a layered volume."""

import matplotlib.pyplot as plt

import gumfield as gf

# A large κ along axis 0 makes the beds thin from top to bottom.
beds = gf.DGUM(4, gf.Matern(kappa=(0.4, 0.03), nu=1.5, angle=0.3)).sample(0, (200, 300))
volume = gf.DGUM(4, gf.Matern(kappa=(0.8, 0.2, 0.2), nu=1.5)).sample(0, (64, 64, 96))

figure, panels = plt.subplots(1, 3, figsize=(8, 2.2), layout="constrained")
views = {"angle = 0.3": beds, "volume[0]": volume[0], "volume[:, 0]": volume[:, 0]}
for panel, (title, view) in zip(panels, views.items(), strict=True):
    panel.imshow(view, cmap="cividis", interpolation="nearest")
    panel.set_title(title)
figure.savefig("layers.png")
