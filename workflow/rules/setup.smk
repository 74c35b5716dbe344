# The environment, and the checked config. Files of this workflow are named through source_path,
# which also finds them when it is another workflow's module.

import base64
import importlib.util
import json
import os
import sys
from pathlib import Path

from snakemake.logging import logger
from snakemake.settings.types import DeploymentMethod

IS_MODULE = not workflow.modifier.is_main_snakefile()
HERE = Path(workflow.current_basedir.get_path_or_uri(secret_free=True))

# A bare Snakemake, such as the catalog's, can still lint and plan from the sources.
INSTALLED = importlib.util.find_spec("gumfield") is not None
if not INSTALLED:
    sys.path.append(str(HERE.parents[1] / "src"))
    if not importlib.util.find_spec("gumfield"):
        sys.exit(
            "This workflow needs the gumfield package, with its paper extra, beside Snakemake."
        )

from gumfield.paper import config as config_reader

# This file makes the environment in which to start Snakemake. No job gets a copy of its own.
CONDA = "../../envs/conda.yaml"
if DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method:
    if not IS_MODULE:
        sys.exit(
            "--sdm conda is not supported: jobs run in Snakemake's own environment, whose gumfield "
            "code decides what runs again. Leave the option out. To use conda, run "
            "conda env create -f envs/conda.yaml, and start Snakemake in that environment."
        )
    CONDA = None
    logger.warning("gumfield's jobs run in Snakemake's own environment, not in one from conda.")

# The path of Python is kept out of the jobs' commands, or moving the folder would count as a change
# of code and run everything again. The generic profile uses both variables.
os.environ.update(GUMFIELD_PYTHON=sys.executable, GUMFIELD_WORKFLOW=str(HERE.parent))


def read_settings():
    """The defaults, then make's quick preset and CONFIG, then what Snakemake was given.

    make passes its files in the environment, because a second --configfile replaces the first.
    """
    given = {} if IS_MODULE else os.environ
    if not workflow.is_main_process and "GUMFIELD_SETTINGS" in given:
        return json.loads(base64.b64decode(given["GUMFIELD_SETTINGS"]))
    preset, own = {}, {}
    if given.get("GUMFIELD_QUICK"):
        preset = config_reader.read(Path(workflow.source_path("../../config/quick.yaml")))
    if name := given.get("GUMFIELD_CONFIG"):
        # PWD is still where the command was typed, even under --directory.
        own = config_reader.read(Path(given.get("PWD", ""), Path(name).expanduser()))
    for path in [] if IS_MODULE else workflow.configfiles:
        config_reader.read(Path(path))  # Snakemake says nothing of a key given twice.
    defaults = config_reader.read(Path(workflow.source_path("../../config/config.yaml")))
    schema = Path(workflow.source_path("../schemas/config.schema.yaml"))
    checked = config_reader.load([defaults, preset, own, config], schema)
    if changed := list(config_reader.overridden(preset, checked)):
        logger.warning(f"Your config replaces these quick settings: {', '.join(changed)}.")
    return checked


try:
    settings = read_settings()
except config_reader.ConfigError as error:
    sys.exit(f"Error in the config. {error}")

if not IS_MODULE:
    config.update(settings)  # For Snakemake's own report.
    # A cluster's jobs read this file again. Base64 survives the quoting of their scripts.
    os.environ.update(GUMFIELD_SETTINGS=base64.b64encode(json.dumps(settings).encode()).decode())
    workflow.register_envvars("GUMFIELD_SETTINGS")
