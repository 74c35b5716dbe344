"""Choose the share of each class, and the size and smoothness of the patches."""

import matplotlib.pyplot as plt

import gumfield as gf

figure, panels = plt.subplots(1, 3, figsize=(8, 2.2), layout="constrained")
for panel, (kappa, nu) in zip(panels, [(0.1, 0.5), (0.1, 1), (0.3, 4)], strict=True):
    model = gf.DGUM(3, gf.Matern(kappa, nu), proportions=[0.6, 0.3, 0.1])
    panel.imshow(model.sample(0, (200, 300)), cmap="cividis", interpolation="nearest")
    panel.set_title(f"κ = {kappa}, ν = {nu}")
figure.savefig("proportions.png")
