"""Compare two result folders: their fields and statistics, and their ratios of Gibbs to DGUM.

The exit status is 0 if the second run repeats the first, 1 if it does not, and 2 on an error.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from gumfield.paper import results
from gumfield.paper.tables import cost, formats, paired, ratios

#: What two full runs on one shared machine stay within; docs/workflow.md has the rules.
MEDIAN_CHANGE, WORST_CHANGE, AGREEING_SHARE = 0.10, 0.35, 0.9
_SEEDED_FILES = ("cost/*/*/*.nc", "statistics/*/*.nc", "phase/*.nc", "illustration/*.nc")
_SHOWN = 10


def compare_fields(first: Path, second: Path) -> bool:
    ours, theirs = _seeded_files(first), _seeded_files(second)
    shared = sorted(ours & theirs)
    if not shared:
        raise results.ResultError(f"{first} and {second} have no result file in common")
    differences = {name: _difference(first / name, second / name) for name in shared}
    differing = [
        f"  {name}: {difference}" for name, difference in differences.items() if difference
    ]
    print(f"Fields and statistics: equal in {len(shared) - len(differing)} of {len(shared)} files.")
    for line in differing[:_SHOWN]:
        print(line)
    if len(differing) > _SHOWN:
        print(f"  and {len(differing) - _SHOWN} more")
    for folder, unmatched in [(first, ours - theirs), (second, theirs - ours)]:
        if unmatched:
            print(
                f"  Not compared: {len(unmatched)} files only in {folder}, such as {min(unmatched)}"
            )
    return not differing


def _seeded_files(folder: Path) -> set[Path]:
    if not folder.is_dir():
        raise results.ResultError(f"{folder} is not a folder")
    return {path.relative_to(folder) for pattern in _SEEDED_FILES for path in folder.glob(pattern)}


def _difference(first: Path, second: Path) -> str | None:
    """The first thing that a seed fixes and in which two files differ."""
    ours, theirs = results.read(first), results.read(second)
    if ours.attrs["master_seed"] != theirs.attrs["master_seed"]:
        return "the seeds differ"
    for name in sorted({*ours.variables} & {*theirs.variables}, key=lambda name: name != "labels"):
        if "window" in ours[name].dims or ours[name].attrs.get("units") == "s":
            continue
        a, b = ours[name].to_numpy(), theirs[name].to_numpy()
        if a.shape != b.shape:
            return f"{name} has the shapes {a.shape} and {b.shape}"
        same = np.isclose(a, b, 1e-4, 1e-4, equal_nan=True) if a.dtype.kind == "f" else a == b
        if not same.all():
            return f"{name} differs in {np.sum(~same):,} of {same.size:,} values"
    return None


def compare_ratios(first: Path, second: Path) -> bool:
    both = _ratios(first).merge(_ratios(second), on=paired.CELL, suffixes=("_a", "_b"))
    if both.empty:
        print("Ratios: not compared. No device, K and side has Gibbs and a DGUM in both folders.")
        return True
    a, b = both["ratio_a"], both["ratio_b"]
    change = np.maximum(a / b, b / a) - 1
    agreeing = int(np.sum(abs(a - b) <= 2 * np.hypot(both["ratio_se_a"], both["ratio_se_b"])))
    # The fewest that chance often leaves, if each ratio agrees nine times in ten.
    needed = int(stats.binom.ppf(0.05, len(both), AGREEING_SHARE))
    worst = both.loc[change.idxmax()]
    where = f"{worst['device']}, K = {worst['K']}, {worst['side']}²"
    checks = {
        f"median change {change.median():.1%} (target: at most {MEDIAN_CHANGE:.0%})": (
            change.median() <= MEDIAN_CHANGE
        ),
        f"worst change {change.max():.1%}, from {worst['ratio_a']:.1f} to {worst['ratio_b']:.1f} "
        f"at {where} (target: at most {WORST_CHANGE:.0%})": change.max() <= WORST_CHANGE,
        f"{agreeing} agree within two standard errors (target: about nine in ten, so at least "
        f"{needed})": agreeing >= needed,
    }
    print(f"Ratios of Gibbs to the best DGUM, in {len(both)} cells:")
    for text, met in checks.items():
        print(f"  {'met' if met else 'MISSED'}: {text}")
    for folder, covers in [(first, both["se_covers_a"]), (second, both["se_covers_b"])]:
        if lone := (covers == paired.WITHIN).sum():
            print(f"  {folder} has no paired jobs for {lone} cells, so their errors are too small.")
    return all(checks.values())


def _ratios(folder: Path) -> pd.DataFrame:
    """The folder's table or, where a run wrote none, the same from its result files."""
    if (path := folder / "tables" / "ratios.csv").is_file():
        try:
            return formats.read_csv(path)[[*paired.CELL, "ratio", "ratio_se", "se_covers"]]
        except (KeyError, ValueError) as error:
            raise results.ResultError(f"{path} is damaged. Delete it.") from error
    lone, turns = sorted(folder.glob("cost/*/*/*.nc")), sorted(folder.glob("paired/*/*.nc"))
    if not lone:
        return pd.DataFrame(columns=paired.CELL)
    return ratios.of_time(cost.table([*lone, *turns]), paired.turns(map(results.read, turns)))


def main() -> None:
    parser = argparse.ArgumentParser("python -m gumfield.paper.compare", description=__doc__)
    parser.add_argument("folders", nargs=2, type=Path, metavar="FOLDER")
    first, second = parser.parse_args().folders
    if first.resolve() == second.resolve():
        parser.error("give two different folders")
    try:
        verdicts = [compare_fields(first, second), compare_ratios(first, second)]
    except (OSError, results.ResultError) as error:
        parser.exit(2, f"gumfield: {error}\n")
    parser.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
