"""Remembers how an object was made, so that a run started from Python can save its config."""

import inspect
from typing import Any, Self


class RemembersInitArgs:
    init_args: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        object.__setattr__(instance, "init_args", dict(zip(names, args, strict=False)) | kwargs)
        return instance
