"""Running under torchrun or SLURM."""

import hashlib
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from nsm.data.roles import as_list
from nsm.errors import NsmError
from nsm.types import Json


def _number(name: str, default: int) -> int:
    return int(value) if (value := os.environ.get(name, "")).isdecimal() else default


def torchrun_processes() -> int:
    return _number("WORLD_SIZE", 1) if TorchElasticEnvironment.detect() else 1


def is_first_process() -> bool:
    """Before there is a Trainer to ask."""
    return torchrun_processes() == 1 or _number("RANK", 0) == 0


def fit_to_launcher(options: Json) -> Json:
    """The Trainer's options, completed from the processes that were started."""
    devices, nodes = options.get("devices", "auto"), options.get("num_nodes", 1)
    if (processes := torchrun_processes()) > 1:
        local = _number("LOCAL_WORLD_SIZE", processes)
        strategy = options.get("strategy", "auto")
        return options | {
            "strategy": "ddp" if strategy == "auto" else strategy,
            "devices": local if devices in (1, "1", "auto") else devices,
            "num_nodes": processes // local if nodes == 1 else nodes,
        }
    plugins = as_list(options.get("plugins"))
    if TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return options
    if any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        return options
    tasks, has_layout = _number("SLURM_NTASKS", 1), "SLURM_NTASKS_PER_NODE" in os.environ
    is_alone = nodes == 1 and (
        devices in (1, "1") or (isinstance(devices, list) and len(devices) == 1)
    )
    # Without srun, which gives each step an id, a job's tasks are only a reservation.
    if is_alone or tasks == 1 or not (has_layout or "SLURM_STEP_ID" in os.environ):
        return options | {"plugins": [*plugins, LightningEnvironment()]}
    job_nodes = _number("SLURM_NNODES", 1)
    if tasks % job_nodes:
        raise NsmError("DDP needs as many tasks on each node. Use sbatch's --ntasks-per-node.")
    os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(tasks // job_nodes))
    return options | {
        "plugins": [*plugins, SLURMEnvironment(auto_requeue=False)],
        "devices": tasks // job_nodes if devices == "auto" else devices,
        "num_nodes": job_nodes if nodes == 1 else nodes,
    }


@contextmanager
def without_slurm_checkpoints() -> Iterator[None]:
    """Under any other job name, Lightning loads whichever ``hpc_ckpt_*`` lies in its folder."""
    if not SLURMEnvironment.detect():
        yield
        return
    name = os.environ.get("SLURM_JOB_NAME")
    os.environ["SLURM_JOB_NAME"] = "interactive"
    try:
        yield
    finally:
        os.environ.update({} if name is None else {"SLURM_JOB_NAME": name})
        if name is None:
            del os.environ["SLURM_JOB_NAME"]


def slurm_job() -> str | None:
    """The id by which ``scontrol`` knows this job, or this task of an array."""
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ.get('SLURM_ARRAY_TASK_ID')}"
    return os.environ.get("SLURM_JOB_ID")


def job_marker(config: str, *, is_alone: bool) -> str | None:
    """The name of a file that marks this job's run of this config, among all in a folder."""
    if (job := slurm_job()) is None:
        return None
    task = os.environ.get("SLURM_PROCID", "0") if is_alone else ""
    identity = "\n".join([os.environ.get("SLURM_CLUSTER_NAME", ""), task, config])
    return f".slurm-{job}-{hashlib.sha256(identity.encode()).hexdigest()[:12]}"


def unfinished_run(root: str, marker: str | None) -> Path | None:
    """The folder in which an earlier start of this job left a checkpoint."""
    folders = sorted(found.parent for found in Path(root).glob(f"*/{marker}")) if marker else []
    stopped = [
        f for f in folders if (f / "last.ckpt").exists() and not (f / "metrics.json").exists()
    ]
    return stopped[-1] if stopped else None


def requeue() -> bool:
    try:
        return (
            subprocess.run(["scontrol", "requeue", str(slurm_job())], check=False).returncode == 0
        )
    except OSError:
        return False
