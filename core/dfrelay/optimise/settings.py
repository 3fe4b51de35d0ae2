"""How a network is optimised: the same settings drive `solve` and the agents."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field, model_validator

from dfrelay.errors import InputError
from dfrelay.files.schema import Model
from dfrelay.optimise.methods.balance import Balance
from dfrelay.optimise.methods.base import Method
from dfrelay.optimise.methods.proximal import Proximal
from dfrelay.optimise.objectives import OBJECTIVES, Objective, ObjectiveName

if TYPE_CHECKING:
    from dfrelay.model.scenario import Scenario

_METHODS: dict[str, Callable[["Settings"], Method]] = {
    "balance": lambda s: Balance(s.gap),
    "proximal": lambda s: Proximal(s.c, s.alpha, s.channel_period or Proximal.channel_period),
}
MethodName = Literal["balance", "proximal"]
_Step = Annotated[float, Field(ge=1e-30, le=1e30)]
_Count = Annotated[int, Field(ge=1)]


class Settings(Model):
    method: MethodName = "balance"
    objective: ObjectiveName = "sum-rate"
    fixed_shares: bool = False
    gap: Annotated[float, Field(ge=1e-12, lt=1)] = 1e-3
    c: _Step | None = None
    alpha: _Step | None = None
    channel_period: _Count | None = None
    delta: _Step | None = None
    coordinator_period: _Count | None = None

    @model_validator(mode="after")
    def _each_has_an_effect(self) -> "Settings":
        if self.method != "proximal" and (self.c or self.alpha or self.channel_period):
            raise ValueError("c, alpha and channel-period tune the proximal method; choose it too")
        if self.fixed_shares and (self.delta or self.coordinator_period):
            raise ValueError("delta and coordinator-period need a coordinator; drop fixed-shares")
        return self

    def build_method(self) -> Method:
        return _METHODS[self.method](self)

    def build_objective(self) -> Objective:
        return OBJECTIVES[self.objective]

    @property
    def rounds_per_share_step(self) -> int:
        return self.coordinator_period or self.build_method().coordinator_period

    @property
    def round_limit(self) -> int:
        return self.build_method().round_limit * (self.coordinator_period or 1)


def check_method(scenario: "Scenario", settings: Settings) -> None:
    """Raise InputError unless a mesh can be optimised with these settings."""
    if settings.method == "proximal":
        raise InputError(
            f"{scenario.path}: the proximal method is the paper's, which does not cover "
            f"{scenario.beyond_the_paper}; leave out --method"
        )
