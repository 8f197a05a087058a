"""The settings of a problem, for configs, flags, `Simulator`, `simulate`, stored runs and studies.

A new setting is one line here. Its description goes into `--data.help` and the API reference.
What needs the problem's own names, such as a number typed as `2*pi*a`, is read by a `Scope`.
"""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool

from pneusa.config.schema import Flag, Listed, Named, Schema
from pneusa.io.schema import Date, TimeUnit
from pneusa.problem.settings import count, positive

VAL_FRACTION = 0.1

# Marks of the settings that may hold arrays, which a run folder keeps as files.
DATA, DATA_BY_NAME = "data", "data by name"
Data = Annotated[Any, DATA]
Profiles = Annotated[Named[Any], DATA_BY_NAME]
Number = Any
Count = Annotated[int, BeforeValidator(lambda v, info: count(v, f"data.{info.field_name}", 0))]
Share = Annotated[
    float, BeforeValidator(lambda v, info: positive(v, f"data.{info.field_name}", or_zero=True))
]
# A nested schema is checked, and passed on as the mapping that it was.
_PLAIN = AfterValidator(Schema.given)


def setting(default: Any, description: str) -> Any:
    """A default of ... makes it required."""
    return Field(default, description=description)


class AxisSettings(Schema):
    range: Any
    boundary: Any
    points: Number = None
    values: Any = None
    layer: Number = None
    interfaces: Listed[Any] = Field([])
    output_points: Number = None
    inverse_laplace: Literal["like_fields"] | None = None


class ScoreSettings(Schema):
    fields: Listed[str] = Field([])
    region: Named[Any] = Field({})
    windows: Named[Any] = Field({})
    per_time: StrictBool = False


class ProblemSettings(Schema):
    """What describes an equation and its states."""

    equations: Annotated[dict[str, Any], Field(min_length=1)] = setting(
        ..., "For each field, its time derivative, under a key such as u, u_t or u_tt."
    )
    axes: Named[Annotated[AxisSettings, _PLAIN]] = setting(
        ..., "For each axis, its range, boundary, any non-zero wall values and any points."
    )
    initial: dict[str, Any] | None = None
    constraints: Named[Any] = setting(
        {}, "For each field without a time derivative, the equation that settles it."
    )
    boundaries: Named[Any] = setting(
        {}, "By field and axis, the conditions between walls, such as u_x + 2*u = 0."
    )
    constants: Named[Any] = setting(
        {}, "Named numbers. A list, or a draw such as {uniform: [0, 1]}, gives each state its own."
    )
    definitions: Named[Any] = setting({}, "Names for expressions.")
    functions: Profiles = setting(
        {}, "Functions under keys such as D(u): expressions of their arguments, or tables."
    )
    observables: Named[Any] = setting(
        {}, "Named expressions that are results too, and that observations may name."
    )
    coefficients: Profiles = setting({}, "Named fields in space: expressions, files or arrays.")
    background_coefficients: Profiles = setting(
        {}, "What replaces some coefficients in the background."
    )
    background_modes: Any = setting(
        None,
        "The background's modes per axis. By default a quarter of the points, or all of them if "
        "there are background_coefficients.",
    )
    linear: Named[Any] = setting(
        {}, "For some fields, a fixed operator L instead of the derived one."
    )
    dealias: Flag = setting(False, "Keep only the lower two thirds of the modes.")
    initial_parameters: Named[Any] = setting(
        {},
        "Names that initial expressions may use, each drawn: from [low, high], or as a constant.",
    )
    family_seed: Count = setting(0, "The seed of all that is drawn for the states.")
    time_unit: TimeUnit = setting(
        None, "What dates and durations in files are converted to, such as s, min, h or d."
    )
    time_origin: Date = setting(
        None, "The ISO date at which t = 0; by default the earliest in the files."
    )


class SplitSettings(Schema):
    """How many states there are, and what each is for."""

    train_states: Number = setting(
        None, "How many initial states train; by default all that are not held out."
    )
    test_states: Count = setting(
        0, "How many more are held out and scored. With none, the training states are."
    )
    val_states: Count = setting(
        0, "How many more, after those, validate. With none, the training states do."
    )


class TrainingSettings(Schema):
    """What only training and scoring use. A simulator and `simulate` leave these out."""

    t_train: Number = setting(None, "Training covers [0, t_train], and extrapolation the rest.")
    reference: Data = setting(
        None,
        "What is scored against: a file, {expressions: …} for an exact solution, or none. By "
        "default a finer solve.",
    )
    observations: Data = setting(
        None,
        "A file that `Direct` is fitted to, up to t_train, or a list with one for each experiment.",
    )
    learn: Listed[str] = setting(
        [],
        "What to fit to the observations, starting from its given value: constants, coefficients, "
        "functions, and initial states as initial.u.",
    )
    priors: Named[Any] = setting(
        {}, "For any of those, what is known beforehand, such as its bounds."
    )
    noise_model: Named[Any] = setting(
        {}, "For some observed quantities, a formula of their noise, as {sigma: a + b*u}."
    )
    keep_outliers: Flag = setting(
        False, "Whether to fit every value, where gross outliers would be set aside."
    )
    fine_points: Any = setting(
        None, "Points per axis of the solves that score, and that `Direct` imitates."
    )
    score: Named[Any] = setting(
        {}, "The fields, region and extra windows that errors are measured on."
    )
    val_fraction: Share = setting(
        VAL_FRACTION, "The share of the observations that validates. The final fit uses all."
    )
    estimate_error: Flag = setting(
        True, "Whether to run the finer solve that estimated_error and the advice need."
    )
    batch_size: Number = setting(
        None, "Windows or trajectories in a training step; by default set by the grid."
    )


class CaseSettings(TrainingSettings, SplitSettings, ProblemSettings):
    """Any system of equations on a box. Any number may be typed as an expression."""

    initial: Profiles = setting(..., "For each field, an expression, a number, a file or an array.")
    t_end: Number = setting(..., "The last time.")
    outputs: Any = setting(101, "How many evenly spaced times are kept, or a list of them.")
