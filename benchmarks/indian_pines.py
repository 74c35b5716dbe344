"""Both priors on a real classifier's probabilities, each chosen on the training labels alone.

``python -m benchmarks.indian_pines FOLDER`` reads ``indian_pines_2pc.csv`` there: 145² rows with
the columns PC-1, PC-2 and target, where 0 is unlabelled. The scene and its labels are by
Baumgardner, Biehl and Landgrebe (2015), under CC BY 3.0.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier

import gumfield as gf

SIDE, TRAINING_SHARE = 145, 0.05
# The scene's 16 classes as corn, soybeans, grass and small grains, and woods and buildings.
GROUPS = [(2, 3, 4), (10, 11, 12), (1, 5, 6, 7, 8, 9, 13), (14, 15, 16)]


def read(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The pixels' features, and their groups, with −1 where there is none."""
    table = np.loadtxt(folder / "indian_pines_2pc.csv", delimiter=",", skiprows=1)
    groups = np.full(len(table), -1)
    for label, members in enumerate(GROUPS):
        groups[np.isin(table[:, 3], members)] = label
    return table[:, 1:3], groups


def classified(features: np.ndarray, training: np.ndarray, seed: int) -> np.ndarray:
    """Probabilities. A training pixel gets those of the trees that never saw it."""
    given = training >= 0
    forest = RandomForestClassifier(100, min_samples_leaf=5, oob_score=True, random_state=seed)
    probabilities = forest.fit(features[given], training[given]).predict_proba(features)
    probabilities[given] = forest.oob_decision_function_
    return probabilities.T.reshape(-1, SIDE, SIDE)


def split(
    features: np.ndarray, groups: np.ndarray, seed: int, known: bool
) -> dict[str, tuple[float, float]]:
    """Each method's error on the other labelled pixels, and the error that it expects there."""
    is_training = np.random.default_rng(seed).random(len(groups)) < TRAINING_SHARE
    training = np.where(is_training, groups, -1)
    alone, labels = classified(features, training, seed), training.reshape(SIDE, SIDE)
    logs = np.log(alone + 0.01)
    found = {"classifier alone": alone}
    uses: dict[str, dict[str, Any]] = {
        "self-tuned": {},
        "chosen on the labels": {"true_labels": labels},
    }
    if known:
        uses = {
            "chosen on the labels, which are also known": {"true_labels": labels, "known": labels}
        }
    for use, options in uses.items():
        found[f"Potts, {use}"] = gf.segment(seed, logs, "potts", **options).probabilities
        found[f"GUM, {use}"] = gf.segment(seed, logs, **options).probabilities
    test = (groups >= 0) & ~is_training
    tested = {name: each.reshape(len(GROUPS), -1)[:, test] for name, each in found.items()}
    return {
        name: (np.mean(p.argmax(axis=0) != groups[test]), 1 - p.max(axis=0).mean())
        for name, p in tested.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.indian_pines", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--known", action="store_true", help="also fix the training labels")
    arguments = parser.parse_args()
    # The self-tuned runs are there to show what this warns of.
    warnings.simplefilter("ignore", gf.CalibrationWarning)
    features, groups = read(arguments.folder)
    splits = [split(features, groups, seed, arguments.known) for seed in range(arguments.splits)]
    print("| method | error, % | expected, % | error by split, % |\n| --- | --- | --- | --- |")
    for name in splits[0]:
        errors, expected = 100 * np.transpose([each[name] for each in splits])
        each = ", ".join(f"{error:.1f}" for error in errors)
        print(f"| {name} | {errors.mean():.1f} | {expected.mean():.1f} | {each} |")


if __name__ == "__main__":
    main()
