"""Store what the installed release offers and writes, for later releases to be held to.

With that release installed, and this folder's parent on PYTHONPATH:

    python -m release.write_fixtures tests/release/COMMIT
"""

import contextlib
import json
import os
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from release import interface

import nsm
from nsm.cli.main import main
from nsm.data.simulate import demo_table

TABLE = "--data.path cohort.csv --data.treatment treated --data.outcome followup_sbp"
RUNS = {
    "mlp": f"--config table {TABLE} --data.id patient --model.net.hidden [3,8]",
    "demo": "--config demo --data.rows 200 --model.net nsm.nets.mlp.MLP --model.net.hidden [3,8]",
    "adaptive": "--config adaptive --data.rows 200 --trainer.max_steps 40 --model.net.folds 2 "
    "--model.net.penalties [0.7]",
    "sparse": "--config adaptive --data.kind sparse --data.rows 200 --data.columns 40 "
    "--trainer.max_steps 40 --model.net.folds 2 --model.net.penalties [0.7]",
    "encoder": "--data NpyDataModule --data.covariates images.npy --data.treatment treated.npy "
    "--model.net nsm.nets.EncoderNet --model.net.encoder fit_helpers.SmallCNN "
    "--model.net.input_shape [1,4,4] --model.net.hidden [8] --trainer.max_epochs 3",
}
BENCHMARK = {
    "extends": "demo",
    "draws": 2,
    "seeds": 1,
    "data": {"class_path": "SimulatedDataModule", "init_args": {"rows": 200}},
    "methods": {"analyst": {"match": {"score": "logistic"}, "effect": {"adjust": "linear"}}},
}
SWEEP = {
    "method": "grid",
    "metric": {"name": "val/loss"},
    "parameters": {"optimizer.lr": {"values": [0.01]}},
    "command": shlex.split(f"nsm fit {RUNS['demo']} --trainer.logger=false ${{args}}"),
}
STUDIES = [
    {"score": "logistic", "caliper": 0.2, "replace": False},
    {"score": "logistic", "estimand": "ate", "k": 2, "trim": True},
    {"score": "pca", "exact": "sex", "estimand": "atc"},
    {"score": "pca_logistic", "ties": "all"},
    {"score": "mahalanobis", "method": "optimal", "replace": False},
    {"score": "mahalanobis_controls", "caliper": {"age": 5}},
    {"score": "euclidean", "method": "cem", "covariates": ["age", "bmi", "smoker"]},
    {"score": "random"},
]
ROLES = {"treatment": "treated", "outcome": "followup_sbp", "id": "patient"}


def figures(match):
    effect = match.effect(adjust="linear")
    return [effect.estimate, effect.se, effect.unadjusted, effect.unadjusted_se]


def command(line):
    if main(shlex.split(line)):
        sys.exit(f"Failed: nsm {line}")


def write():
    table = demo_table(200)[0]
    table.to_csv("cohort.csv", index=False)
    np.save("images.npy", np.random.default_rng(0).integers(0, 4, (200, 4, 4), np.uint8))
    np.save("treated.npy", table["treated"].to_numpy(bool))
    for name, options in RUNS.items():
        command(f"fit {options} --trainer.logger false")
        shutil.move(next(Path("runs").iterdir()), name)
    Path("runs").rmdir()
    for name, content in (("bench", BENCHMARK), ("sweep", SWEEP)):
        Path(f"{name}.yaml").write_text(yaml.safe_dump(content))
    command("bench bench.yaml --out bench --no-wandb")
    command("sweep sweep.yaml --out sweep")
    roles = " ".join(f"--{role} {column}" for role, column in ROLES.items())
    command(f"match cohort.csv {roles} --adjust linear --caliper 0.5 --save --out study")
    for path in [*Path().rglob("*.png"), *Path().rglob("*.html"), Path("study/matched.csv")]:
        path.unlink()
    table = pd.read_csv("cohort.csv")
    content = {
        "names": interface.public_names(),
        "class_paths": interface.class_paths(),
        "flags": interface.flags(),
        "studies": [[each, figures(nsm.match(table, **ROLES, **each))] for each in STUDIES],
    }
    Path("interface.json").write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    os.makedirs(sys.argv[1])
    with contextlib.chdir(sys.argv[1]):
        write()
