"""One self-contained HTML page with the verdicts, the figures, the tables and the hardware."""

import base64
from pathlib import Path

import jinja2
import pandas as pd
import yaml

from gumfield._support.atomic import write_text
from gumfield.paper import Settings
from gumfield.paper.claims.table import READABLE_COLUMNS
from gumfield.paper.measure import disturbance
from gumfield.paper.tables import balance, cost, formats, ratios


def build(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    files = {path.name: path for path in inputs}
    claims, costs, time_ratios, backends, table1 = (
        formats.read_csv(files[f"{name}.csv"])
        for name in ("claims", "cost", "ratios", "backends", "table1_class_balance")
    )
    figures = [
        {
            "name": path.stem,
            "caption": files[f"{path.stem}.rst"].read_text(encoding="utf-8"),
            "png": base64.b64encode(path.read_bytes()).decode(),
        }
        for path in inputs
        if path.suffix == ".png"
    ]
    machines = [
        "device",
        "hardware",
        "backend",
        "jax_version",
        "git_commit",
        "energy_source",
        "energy_method",
    ]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string(files["page.html.jinja"].read_text(encoding="utf-8")).render(
        counts=claims["verdict"].value_counts().to_dict(),
        claims=claims[READABLE_COLUMNS],
        figures=figures,
        table1=balance.readable(table1),
        table1_caption=balance.caption(table1),
        explanations=[
            *ratios.explanations(time_ratios),
            *cost.paired_against_lone(costs),
            *cost.repeated_jobs(costs),
        ],
        ratios=_readable_ratios(time_ratios),
        backends=_readable_backends(backends),
        cpu_backends=costs.loc[costs["device"] == "cpu", "backend"].unique().tolist(),
        asked_for_jax=settings.get("backend") == "jax",
        costs=_readable_costs(costs),
        machines=costs[machines].drop_duplicates().rename(columns=lambda c: c.replace("_", " ")),
        warnings=cost.mixture_warnings(costs),
        config=yaml.safe_dump(
            settings, allow_unicode=True, sort_keys=False, default_flow_style=None
        ),
    )
    write_text(outputs[0], page)


def _readable_ratios(table: pd.DataFrame) -> pd.DataFrame:
    return table[["device", "K", "side"]].assign(
        **{
            "ratio": [f"{row.ratio:.2f} ± {row.ratio_se:.2f}" for row in table.itertuples()],
            "best DGUM": table["dgum"],
            "sweeps per component": table["sweeps_per_component"].map("{:.1f}".format),
            "sweep / component": table["sweep_over_component"].map("{:.3f}".format),
            "ratio of the lone jobs": table["lone_ratio"].map("{:.2f}".format),
            "the error covers": table["se_covers"],
        }
    )


def _readable_backends(table: pd.DataFrame) -> pd.DataFrame:
    disturbed = table["disturbance"] > disturbance.LIMIT
    return table[["side", "K"]].assign(
        **{
            "back end": table["backend"],
            "Gibbs (ms)": _digits(1000 * table["gibbs_time_s"]),
            "best DGUM (ms)": _digits(1000 * table["dgum_time_s"]),
            "ratio": [
                f"{row.ratio:.2f} ± {row.ratio_se:.2f}" + ", disturbed" * is_disturbed
                for row, is_disturbed in zip(table.itertuples(), disturbed, strict=True)
            ],
        }
    )


def _digits(values: pd.Series) -> pd.Series:
    return values.map(lambda value: "" if pd.isna(value) else f"{value:.4g}")


def _readable_costs(costs: pd.DataFrame) -> pd.DataFrame:
    return costs[["device", "sampler", "K", "side"]].assign(
        **{
            "median time (ms)": _digits(1000 * costs["time_median_s"]),
            "paired time (ms)": _digits(1000 * costs["paired_time_s"]),
            "compilation (s)": _digits(costs["compile_time_s"]),
            "sweeps": _digits(costs["sweeps_mean"]),
            "energy (J)": _digits(costs["energy_j"]),
            "energy source": costs["energy_source"],
        }
    )
