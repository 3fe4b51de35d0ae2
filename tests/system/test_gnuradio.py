import pytest

from dfrelay import load
from dfrelay_agents.radios.gnuradio import GnuRadio
from tests.agents.drivers import build, setpoint
from tests.support import wait_for
from tests.system.flowgraph import running_flowgraph

pytestmark = pytest.mark.system


@pytest.fixture
def flowgraph():
    with running_flowgraph() as flowgraph:
        yield flowgraph


@pytest.fixture
def camera(flowgraph):
    options = load(flowgraph.scenario).file.nodes["camera"].radio.options
    radio = build(GnuRadio, "camera", ["gateway", "hall"], **options)
    yield radio
    radio.close()


def test_the_driver_and_the_flowgraph_close_the_loop(flowgraph, camera):
    def measures(receiver, db):
        return camera.measure().get(receiver) == pytest.approx(db, abs=0.5)

    def sends(mw):
        camera.measure()
        return flowgraph.power_mw("camera") == pytest.approx(mw, rel=1e-3, abs=1e-9)

    wait_for(lambda: measures("gateway", -104))
    wait_for(lambda: measures("hall", -85))
    wait_for(lambda: sends(0))

    camera.apply(setpoint(0.0, 6.0))
    wait_for(lambda: sends(1 + 10**0.6))
    assert flowgraph.power_mw("hall") == 0

    flowgraph.ask("camera hall 100")
    wait_for(lambda: measures("hall", -100))

    camera.silence()
    wait_for(lambda: sends(0))


def test_the_flowgraph_falls_silent_when_its_agent_is_gone(flowgraph, camera):
    camera.apply(setpoint(0.0))
    wait_for(lambda: camera.measure() and flowgraph.power_mw("camera"))
    camera.close()
    wait_for(lambda: flowgraph.power_mw("camera") == 0)
