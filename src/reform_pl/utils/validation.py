"""Checked settings, with pydantic's findings put in a user's words."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _not_too_large(widths: tuple[int, ...]) -> tuple[int, ...]:
    if sum(one * other for one, other in pairwise(widths)) > ceilings.WEIGHTS:
        raise ValueError(f"should make a network of at most {ceilings.WEIGHTS:,} weights")
    return widths


Count = Annotated[int, Field(ge=0), BeforeValidator(_not_a_flag)]
Size = Annotated[int, Field(ge=1), BeforeValidator(_not_a_flag)]
Repeats = Annotated[Size, Field(le=ceilings.REPEATS)]
Width = Annotated[Size, Field(le=ceilings.LAYER_WIDTH)]
Sizes = Annotated[tuple[Width, ...], Field(min_length=1, max_length=ceilings.LAYERS), AfterValidator(_not_too_large)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_not_a_flag)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_not_a_flag)]
Fraction = Annotated[float, Field(ge=0, le=1), BeforeValidator(_not_a_flag)]
InnerFraction = Annotated[float, Field(gt=0, lt=1), BeforeValidator(_not_a_flag)]


class Checked(BaseModel):
    """Immutable, and strict about unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            problems = error.errors()
            # A list with a bad item is also reported as too short.
            problems = [problem for problem in problems if problem["type"] != "too_short"] or problems
            raise UserError("\n".join(_explain(problem, prefix) for problem in problems)) from None


def _explain(problem: Mapping[str, Any], prefix: str) -> str:
    key = prefix + ".".join(part for part in problem["loc"] if isinstance(part, str) and part.isidentifier())
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if problem["type"] == "extra_forbidden":
        return f"{key} is not a setting. Remove it, or check its spelling."
    if problem["type"] == "missing" or problem["input"] is None:
        return f"{key} has no value, and none is published for this case. Give one: {key}=..."
    if isinstance(problem["input"], dict) and problem["type"] == "value_error":
        return reason
    return (
        f"{key}={problem['input']} is not allowed: it {reason}." if reason.startswith("should") else f"{key}: {reason}."
    )
