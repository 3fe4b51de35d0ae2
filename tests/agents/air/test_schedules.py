import pytest

from tests.agents.air.schedules import survive_on_air


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.system) for n in range(1, 16))]
)
def test_a_mesh_with_no_wires_survives_deaths_splits_and_late_joiners(seed):
    survive_on_air(seed)
