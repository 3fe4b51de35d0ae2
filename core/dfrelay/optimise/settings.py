"""How a network is optimised: the same settings drive `solve` and the agents."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated

from pydantic import Field, model_validator

from dfrelay.errors import InputError
from dfrelay.files.schema import Model, validate
from dfrelay.optimise.choices import DEFAULTS, ObjectiveName
from dfrelay.optimise.methods.balance import Balance
from dfrelay.optimise.methods.base import Method
from dfrelay.optimise.methods.proximal import Proximal
from dfrelay.optimise.objectives import OBJECTIVES, Objective

if TYPE_CHECKING:
    from dfrelay.model.scenario import Scenario

_METHODS: dict[str, Callable[["Settings"], Method]] = {
    "balance": lambda s: Balance(s.gap),
    "proximal": lambda s: Proximal(s.c, s.alpha, s.channel_period or Proximal.channel_period),
}
COMPARED_PERIODS = 1, 2, 5, 10
"""The coordinator periods that a comparison tries: from `balance`'s own to the paper's."""
_Step = Annotated[float, Field(ge=1e-30, le=1e30)]
_Count = Annotated[int, Field(ge=1)]


class Settings(Model):
    method: str = str(DEFAULTS["method"])
    method_source: str | None = Field(None, repr=False, exclude_if=lambda text: text is None)
    """The text of the file that has a user's method."""
    objective: ObjectiveName = DEFAULTS["objective"]
    fixed_shares: bool = DEFAULTS["fixed_shares"]
    gap: Annotated[float, Field(ge=1e-12, lt=1)] = DEFAULTS["gap"]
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
        if self.method in _METHODS:
            return _METHODS[self.method](self)
        from dfrelay.optimise.methods import finding, plug_in

        kind = finding.find(self.method, self.method_source, list(_METHODS))
        return plug_in.PlugIn(self.method, kind)

    def build_objective(self) -> Objective:
        return OBJECTIVES[self.objective]

    @property
    def rounds_per_share_step(self) -> int:
        return self.coordinator_period or self.build_method().coordinator_period

    @property
    def round_limit(self) -> int:
        return self.build_method().round_limit * (self.coordinator_period or 1)


def settings_for(choices: Mapping[str, object], origin: str) -> Settings:
    """Validate what a user chose. A method of their own is loaded now, to fail early."""
    method = choices.get("method", DEFAULTS["method"])
    if not (isinstance(method, str) and method in _METHODS):
        from dfrelay.optimise.methods.finding import name_and_source

        name, source = name_and_source(method)
        choices = {**choices, "method": name, "method_source": source}
    settings = validate(Settings, dict(choices), origin)
    settings.build_method()
    return settings


def check_method(scenario: "Scenario", settings: Settings) -> None:
    """Raise InputError unless a mesh can be optimised with these settings."""
    if settings.method != "balance":
        what = "the paper's" if settings.method == "proximal" else "for the paper's model"
        raise InputError(
            f"{scenario.path}: the {settings.method} method is {what}, which does not cover "
            f"{scenario.beyond_the_paper}; leave out --method"
        )
