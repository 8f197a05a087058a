"""Where a trainer runs: its accelerator, its processes, and who has started those."""

import os
import re
from collections.abc import Mapping
from typing import Any

from lightning.pytorch.accelerators import AcceleratorRegistry
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from pneusa.app import cluster
from pneusa.app.hardware import choose_accelerator
from pneusa.errors import InputError, warn

_START_METHOD = re.compile("(?<=^ddp)_(spawn|fork|notebook)")


def placed(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """The trainer's settings, with the accelerator and the cluster environment chosen."""
    settings, strategy = dict(trainer), trainer.get("strategy")
    if isinstance(strategy, str) and (plain := _START_METHOD.sub("", strategy)) != strategy:
        warn(f"trainer.strategy {strategy} runs as {plain}: pneusa starts the processes itself.")
        settings["strategy"] = plain
    elif (method := getattr(strategy, "_start_method", "popen")) != "popen":
        raise InputError(
            f"trainer.strategy can't have the start_method {method}: pneusa starts the processes "
            "itself. Leave it out."
        )
    if getattr(strategy, "accelerator", None) is None:
        settings["accelerator"] = _accelerator(trainer)
    if _given_environment(trainer) is not None or TorchElasticEnvironment.detect():
        return settings
    nodes = trainer.get("num_nodes", 1)
    if (tasks := cluster.srun_tasks()) > 1 and "LOCAL_RANK" not in os.environ:
        if "SLURM_NTASKS_PER_NODE" not in os.environ:
            raise InputError(f"srun started {tasks} tasks. Ask for them with --ntasks-per-node.")
        allotted = int(os.environ.get("SLURM_NNODES", nodes))
        if (_devices(trainer) * allotted, nodes) != (tasks, allotted):
            raise InputError(
                f"srun started {tasks} tasks on {allotted} node(s), and each needs a device. Pass "
                f"--trainer.devices {tasks // allotted} --trainer.num_nodes {allotted}, or leave "
                "out srun."
            )
        environment: ClusterEnvironment = SLURMEnvironment(auto_requeue=False)
    elif cluster.is_launched() and "LOCAL_RANK" not in os.environ:
        return settings
    elif isinstance(nodes, int) and nodes > 1 and "NODE_RANK" not in os.environ:
        raise InputError(
            f"trainer.num_nodes is {nodes}, but only this node was started. Put srun or torchrun "
            "before the command."
        )
    else:
        # Lightning would take any Slurm job for one whose tasks srun has started.
        environment = LightningEnvironment()
    return settings | {"plugins": [*_plugins(trainer), environment]}


def processes_to_start(trainer: Mapping[str, Any]) -> int:
    """One for each device of this node, unless a launcher has started them."""
    given = _given_environment(trainer)
    if cluster.is_launched() or (given is not None and given.creates_processes_externally):
        return 1
    placed(trainer)  # Refuses what no process could run.
    return _devices(trainer)


def _devices(trainer: Mapping[str, Any]) -> int:
    accelerator = getattr(trainer.get("strategy"), "accelerator", None) or _accelerator(trainer)
    devices = trainer.get("devices", 1)
    try:
        kind = AcceleratorRegistry.get(accelerator) if isinstance(accelerator, str) else accelerator
        devices = kind.auto_device_count() if devices == "auto" else devices
        return len(kind.get_parallel_devices(kind.parse_devices(devices)))
    except (MisconfigurationException, KeyError, TypeError, ValueError):
        return 1  # The trainer says what is wrong.


def _accelerator(trainer: Mapping[str, Any]) -> Any:
    asked = trainer.get("accelerator") or "auto"
    if isinstance(asked, str):
        return choose_accelerator(asked)
    if type(asked).__name__ == "MPSAccelerator":
        choose_accelerator("mps")
    return asked


def _plugins(trainer: Mapping[str, Any]) -> list[Any]:
    given = trainer.get("plugins") or []
    return list(given) if isinstance(given, list | tuple) else [given]


def _given_environment(trainer: Mapping[str, Any]) -> ClusterEnvironment | None:
    given = [*_plugins(trainer), getattr(trainer.get("strategy"), "cluster_environment", None)]
    return next((part for part in given if isinstance(part, ClusterEnvironment)), None)
