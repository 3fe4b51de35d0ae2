import json
import runpy
import shutil
from importlib.metadata import entry_points

from dfrelay import load
from dfrelay_agents.radio import Reply, Setpoint
from tests.agents.drivers import build, setpoint
from tests.support import ROOT


def test_the_example_driver_works_with_the_options_in_its_scenario(tmp_path):
    folder = shutil.copytree(ROOT / "examples/custom_radio", tmp_path / "example")
    choice = load(folder / "scenario.yaml").file.nodes["camera"].radio
    file, name = choice.driver.split(":")
    driver = runpy.run_path(str(folder / file))[name]
    radio = build(driver, "camera", ["gateway", "hall"], folder=folder, **choice.options)
    output = folder / "camera.setpoint.json"

    assert radio.measure() == {"gateway": -101.5, "hall": -86.5}
    radio.apply(setpoint(3.0))
    assert [sent["average_dbm"] for sent in json.loads(output.read_text())] == [3]
    radio.apply(Setpoint(1000, (), (Reply("hall", 4.5, 14.06, 18),), most_dbm=15))
    assert json.loads(output.read_text()) == []
    radio.apply(setpoint(3.0))
    radio.silence()
    assert json.loads(output.read_text()) == []


def test_the_shipped_drivers_are_entry_points():
    points = entry_points(group="dfrelay.radios")
    names = [points[name].load().__name__ for name in ("trace", "gnuradio", "iw")]
    assert names == ["TraceRadio", "GnuRadio", "IwRadio"]
