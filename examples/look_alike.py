"""Fit a DGUM to a map, here a Potts field, and draw a look-alike."""

import matplotlib.pyplot as plt

import gumfield as gf

original = gf.Potts(n_classes=3, beta=1.0).sample(0, (200, 300))
fit = gf.fit_dgum(original)
look_alike = fit.classes[fit.model.sample(1, original.shape)]

figure, panels = plt.subplots(1, 3, figsize=(8, 2.4), layout="constrained")
for panel, title, view in [(panels[0], "Potts", original), (panels[1], "fitted DGUM", look_alike)]:
    panel.imshow(view, cmap="cividis", interpolation="nearest")
    panel.set_title(title)
panels[2].plot(fit.distances, fit.observed, "o", label="map")
panels[2].plot(fit.distances, fit.model.similarity(fit.distances), label="fit")
panels[2].set(xlabel="distance (sites)", ylabel="P(same class)")
panels[2].legend()
figure.savefig("look_alike.png")
