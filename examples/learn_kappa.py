"""Learn κ by gradient descent through the GUM, from how often a map's sites agree."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from matplotlib.colors import ListedColormap

import gumfield as gf

SHAPE, LAGS, TRUE_KAPPA = (96, 96), (2, 4, 8), 0.3
observed = gf.DGUM(3, gf.Matern(TRUE_KAPPA)).sample(0, SHAPE, n_samples=8)
target = jnp.array([gf.stats.neighbor_agreement(observed, (0, lag)) for lag in LAGS])


@jax.jit
@jax.grad
def slope(log_kappa, key):
    model = gf.DGUM(3, gf.Matern(jnp.exp(log_kappa)))
    # padding fixes the torus, so that κ can be traced. Soft labels have a derivative.
    z = model.sample_latent(key, SHAPE, padding=160)
    pi = model.probabilities(z, c=0.3)
    agreement = jnp.array([(pi[..., lag:] * pi[..., :-lag]).sum(0).mean() for lag in LAGS])
    return ((agreement - target) ** 2).sum()


path = [jnp.log(0.06)]
for step, key in enumerate(jax.random.split(jax.random.key(1), 60)):
    path.append(path[-1] - 3 / (1 + step / 10) * slope(path[-1], key))
kappas = jnp.exp(jnp.array(path))

colours = ListedColormap(["#332288", "#ddcc77", "#cc6677"])
figure, panels = plt.subplots(1, 4, figsize=(9, 2.4), layout="constrained")
start, end = (gf.DGUM(3, gf.Matern(k)).sample(2, SHAPE, padding=160) for k in kappas[::60])
views = {"observed": observed[0], "start, κ = 0.06": start, f"learnt, κ = {kappas[-1]:.2f}": end}
for panel, (title, view) in zip(panels, views.items(), strict=False):
    panel.imshow(view, cmap=colours, interpolation="nearest")
    panel.set(title=title, xticks=[], yticks=[])
panels[3].plot(kappas)
panels[3].axhline(TRUE_KAPPA, color="0.4", linestyle=":")
panels[3].set(xlabel="step", title="κ, and its true value")
figure.savefig("learn_kappa.png")
