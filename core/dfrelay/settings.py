"""How a network is optimised: the same settings drive `solve` and the agents."""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from dfrelay.methods.balance import Balance
from dfrelay.methods.base import Method
from dfrelay.methods.proximal import Proximal
from dfrelay.objectives import OBJECTIVES, Objective
from dfrelay.schema import Model

MethodName = Literal["balance", "proximal"]
ObjectiveName = Literal["sum-rate", "proportional-fair"]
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

    @property
    def algorithm(self) -> Method:
        if self.method == "balance":
            return Balance(self.gap)
        return Proximal(self.c, self.alpha, self.channel_period or Proximal.channel_period)

    @property
    def goal(self) -> Objective:
        return OBJECTIVES[self.objective]

    @property
    def rounds_per_share_step(self) -> int:
        return self.coordinator_period or {"balance": 1, "proximal": 10}[self.method]

    @property
    def round_limit(self) -> int:
        """When `solve` and `simulate` give up, unless they are told otherwise."""
        return {"balance": 2000, "proximal": 50_000}[self.method] * (self.coordinator_period or 1)
