"""Configs laid over each other, and single settings by their dotted names."""

from typing import Any

from pneusa.config.classes import class_name
from pneusa.config.values import listed, mapping

Config = dict[str, Any]

# The settings that all models share, and that another model therefore keeps.
STEPPING = ("integrator", "step", "substeps", "stride", "tolerance", "compile", "memory_budget")
_DEFAULT_CLASSES = {"model": "pneusa.models.PNeuSA", "data": "pneusa.data.Custom"}
_CLASSES = (*_DEFAULT_CLASSES, "closure", "network", "optimizer", "lr_scheduler")


def merge(*configs: Config) -> Config:
    """One config, with `model` and `data` spelled out. A later one's settings replace others."""
    merged = {key: _spelled_out(path, key) for key, path in _DEFAULT_CLASSES.items()}
    for config in configs:
        merged = _overlay(merged, config)
    return merged


def _overlay(old: Config, new: Config, group: str = "") -> Config:
    merged = dict(old)
    for key, value in new.items():
        if value is None and not group and key in (*_DEFAULT_CLASSES, "trainer"):
            continue
        if key == "trainer" and not group:
            value = {**old.get(key, {}), **mapping(value, key)}
        elif key in _CLASSES and group in ("", "model.") and value is not None:
            value = _overlay_class(old.get(key), _spelled_out(value, group + key), group + key)
        merged[key] = value
    return merged


def _overlay_class(old: Config | None, new: Config, setting: str) -> Config:
    old = old or {"init_args": {}}
    kept = old["init_args"]
    if "class_path" in new and class_name(new) != class_name(old) and setting != "data":
        kept = {key: kept[key] for key in STEPPING if key in kept}
    return old | new | {"init_args": _overlay(kept, new["init_args"], f"{setting}.")}


def _spelled_out(spec: Any, setting: str) -> Config:
    """A bare name is a class, and any key beside `class_path` is an argument."""
    given = {"class_path": spec} if isinstance(spec, str) else dict(mapping(spec, setting))
    own = {key: given.pop(key) for key in ("class_path", "dict_kwargs") if key in given}
    return own | {"init_args": {**mapping(given.pop("init_args", None), setting), **given}}


def locate(config: Config, dotted: str) -> tuple[Config, str]:
    """The mapping that holds a setting such as `data.constants.nu`, and its key there."""
    *parents, leaf = [part for part in dotted.split(".") if part != "init_args"]
    for parent in parents:
        if not isinstance(below := config.get(parent), dict):
            is_class = isinstance(below, str) and parent in _CLASSES
            config[parent] = {"class_path": below} if is_class else {}
        config = config[parent]
        if "class_path" in config and leaf != "class_path":
            config = config.setdefault("init_args", {})
    return config, leaf


def assign(config: Config, dotted: str, value: Any) -> None:
    """Sets one key and keeps its neighbours. A final + appends to a list."""
    node, key = locate(config, dotted.removesuffix("+"))
    if dotted.endswith("+"):
        value = [*listed(node.get(key)), *listed(value)]
    node[key] = value
