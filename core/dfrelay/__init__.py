from dfrelay.errors import InputError
from dfrelay.scenario import Scenario, load
