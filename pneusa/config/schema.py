"""The base of every schema: pydantic checks the settings, and a failure names the one at fault."""

import reprlib
from collections.abc import Callable, Mapping
from inspect import Parameter, Signature
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from pneusa.config.values import listed
from pneusa.errors import InputError, suggest

Item = TypeVar("Item")
Method = TypeVar("Method", bound=Callable[..., Any])
# A list, of which a single item may be given bare.
Listed = Annotated[list[Item], BeforeValidator(listed)]
# A mapping of names to values. A key with nothing under it is an empty one.
Named = Annotated[dict[str, Item], BeforeValidator(lambda value: {} if value is None else value)]
# A key with nothing after it is off.
Flag = Annotated[bool, BeforeValidator(lambda value: value is not None and value)]

# By the first word of pydantic's name for an error.
_KINDS = {
    "dict": "a mapping of names to values",
    "model": "a mapping of names to values",
    "bool": "true or false",
    "float": "a number",
    "int": "a whole number",
    "path": "the path of a file",
    "string": "text",
}


def invalid(text: str) -> PydanticCustomError:
    """For a validator to raise. `text` goes on from the setting's name."""
    return PydanticCustomError("invalid", "{text}", {"text": text})


class Schema(BaseModel):
    """Settings, each with its type, its default and its description. Other keys are refused."""

    model_config = ConfigDict(defer_build=True, coerce_numbers_to_str=True)

    @classmethod
    def read(cls, given: Any, setting: str) -> Self:
        """`setting` is what a message calls the whole, such as `data`."""
        try:
            return cls.model_validate(given)
        except ValidationError as failure:
            raise _explain(failure.errors(include_url=False)[0], setting) from None

    @classmethod
    def as_keywords(cls, method: Method) -> Method:
        """Shows the settings in the signature and docstring of a method that takes `**given`."""
        parameters = [Parameter("self", Parameter.POSITIONAL_OR_KEYWORD)]
        lines = [str(cls.__doc__), "", "Args:"]
        for name, field in cls.model_fields.items():
            default = Parameter.empty if field.is_required() else field.default
            kind = Parameter.KEYWORD_ONLY
            parameters.append(Parameter(name, kind, default=default, annotation=field.annotation))
            lines += [f"    {name}: {field.description}"] * bool(field.description)
        method.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        method.__doc__ = "\n".join(lines)
        return method

    def given(self) -> dict[str, Any]:
        """The settings that were given, as a plain mapping."""
        return {name: value for name, value in self if name in self.model_fields_set}

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, given: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, Mapping) else ():
            if key not in known:
                raise invalid(f"has the unknown key '{key}'. {suggest(key, known)}")
        return {} if given is None else given


def _explain(error: Mapping[str, Any], setting: str) -> InputError:
    kind, parts = error["type"], [str(part) for part in error["loc"]]
    if isinstance(own := error.get("ctx", {}).get("error"), InputError):
        return own
    key = parts.pop() if kind == "missing" else None
    parts = parts[:-2] if (is_name := "[key]" in parts) else parts
    place = f"{setting}{' ' if setting.endswith(':') else '.'}{'.'.join(parts)}".rstrip(":. ")
    if key:
        return InputError(f"{place} lacks the key '{key}'. Add it.")
    if kind == "invalid":
        return InputError(f"{place} {error['msg']}")
    if kind == "too_short":
        return InputError(f"{place} is empty. Fill it in.")
    shown = reprlib.repr(error["input"])
    if is_name:
        return InputError(
            f"{place}: {shown} is no name. In YAML, put quotes around a name such as on or true."
        )
    if wanted := _KINDS.get(kind.partition("_")[0], error.get("ctx", {}).get("expected")):
        return InputError(f"{place} must be {wanted}, not {shown}.")
    return InputError(f"{place} can't be {shown}. {error['msg']}.")
