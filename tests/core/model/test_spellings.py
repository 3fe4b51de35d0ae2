"""Other ways to write a scenario, and slips that look like them."""

import math

import pytest

import dfrelay
from dfrelay.files.document import read_document, to_yaml
from dfrelay.model.entries import ScenarioFile
from dfrelay_coordinator.monitor.layout import lay_out

SHED = """\
noise_dbm: -95
min_share: 1e-3
nodes:
  pump: {role: user, power_dbm: 10}
  barn: {role: user, power_dbm: 10}
  mast: {role: relay, power_dbm: 10}
gains:
  - {from: pump, to: barn, db: -108.5}
  - {from: pump, to: mast, db: -88}
  - {from: mast, to: barn, db: -87}
streams:
  level: {source: pump, destination: barn}
"""


def placed(gate, tank):
    return f"""\
noise_dbm: -95
path_loss: {{exponent: 2, gain_at_1m_db: -30}}
nodes:
  gate: {{role: user, power_dbm: 14, position: {gate}}}
  tank: {{role: user, power_dbm: 14, position: {tank}}}
streams:
  level: {{source: tank, destination: gate}}
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (path := tmp_path / "net.yaml").write_text(text, encoding="utf-8")
        return dfrelay.load(path)

    return load


@pytest.mark.parametrize("minus", ["\N{MINUS SIGN}", "\N{EN DASH}"])
def test_a_typeset_minus_is_a_minus_in_numbers_and_not_in_names(load, minus):
    radio = "radio: {driver: x, options: {level: -3, file: a-b}}"
    text = SHED.replace("relay,", f"relay, position: [-1, 2], {radio},").replace("level:", "-1:")
    scenario = load(text.replace("-", minus).replace(f"{minus} {{", "- {"))
    assert dfrelay.solve(scenario).total_rate == pytest.approx(3.3282, abs=1e-4)
    mast = scenario.file.nodes["mast"]
    assert mast.position == (-1, 2)
    assert mast.radio.options == {f"{minus}1": "-3", "file": f"a{minus}b"}
    assert list(scenario.file.streams) == [f"{minus}1"]


def test_milliwatts_are_stored_as_dbm(load):
    scenario = load(SHED.replace("power_dbm: 10", "power_mw: 100, peak_mw: 1000"))
    in_dbm = load(SHED.replace("power_dbm: 10", "power_dbm: 20, peak_dbm: 30"))
    assert scenario.file.model_dump_json() == in_dbm.file.model_dump_json()


@pytest.mark.parametrize(
    ("power", "message"),
    [
        ("power_mw: 0", "nodes.pump: power_mw should be a plain number above 0"),
        ("power_mw: 10 mW", "nodes.pump: power_mw should be a plain number above 0"),
        ("power_mw: 1, power_dbm: 0", "nodes.pump: has both power_dbm and power_mw"),
        ("power_mW: 1", "did you mean 'power_mw'"),
    ],
)
def test_bad_milliwatts_are_refused(load, power, message):
    with pytest.raises(dfrelay.InputError, match=message):
        load(SHED.replace("power_dbm: 10", power, 1))


@pytest.mark.parametrize(
    ("gate", "tank", "warning"),
    [
        ("[0, 0]", "[50,5, 20]", "position of tank is read as three"),
        ("[0,0]", "[20,50,5]", "position of tank is read as three"),
        ("[0, 0, 0]", "[20, -50,5]", "position of tank is read as three"),
        ("[47.37120, 8.54230]", "[47.37395, 8.54612]", "look like degrees"),
        ("[179.999, -16.8]", "[-179.999, -16.8]", "look like degrees"),
        ("[0, 0]", "[50, 5, 20]", None),
        ("[0,0,0]", "[50,5,20]", None),
        ("[0, 0]", "[0.5, 0.25]", None),
        ("[47.5, 8.5]", "[49.5, 8.5]", None),
        ("{lat: 47.3712, lon: 8.5423}", "{lat: 47.371201, lon: 8.5423}", None),
    ],
)
def test_only_a_doubtful_position_gets_a_warning(load, gate, tank, warning):
    found = load(placed(gate, tank)).warnings
    assert [warning in line for line in found] == ([True] if warning else [])


# On WGS 84, a degree of latitude is 110,574 m at the equator and 111,694 m at the poles, and one of
# longitude is 111,319 m at the equator and 55,800 m at 60°.
@pytest.mark.parametrize(
    ("gate", "tank", "metres"),
    [
        ("lat: 0, lon: 30", "lat: 0.01, lon: 30", 1105.74),
        ("lat: -60, lon: -70", "lat: -60, lon: -70.01", 558.00),
        ("lat: 0, lon: 179.995", "lat: 0, lon: -179.995", 1113.19),
        ("lat: 89.995, lon: 10", "lat: 89.995, lon: -170", 1116.94),
        ("lat: -90, lon: 0", "lat: -89.99, lon: 77", 1116.94),
        ("lat: 47, lon: 8, height: 400", "lat: 47, lon: 8, height: 430", 30),
        ("lat: 0, lon: 0", "lat: 0, lon: 180", 2 * 6_378_137),
    ],
)
def test_latitude_and_longitude_give_true_distances(load, gate, tank, metres):
    scenario = load(placed(f"{{{gate}}}", f"{{{tank}}}"))
    assert math.sqrt(10 ** ((14 - 30 + 95) / 10) / scenario.links[0].sd) == pytest.approx(
        metres, rel=1e-5
    )
    assert ScenarioFile.model_validate_json(scenario.file.model_dump_json()) == scenario.file


def test_the_map_has_north_up_and_east_to_the_right(load):
    layout = lay_out(load(placed("{lat: 0, lon: 179.995}", "{lat: 0.02, lon: -179.995}")))
    assert layout.in_metres
    assert layout.places == pytest.approx({"gate": 0, "tank": 1113.19 + 2211.48j}, abs=0.1)


@pytest.mark.parametrize(
    ("gate", "tank", "message"),
    [
        ("[0, 0]", "{lat: 1, lon: 2}", "in metres for gate but in lat and lon for tank"),
        ("{lat: 1, lon: 2}", "{lat: 91, lon: 2}", "tank.position: lat: should be less than"),
        ("{lat: 1, lon: 2}", "{lat: 1, long: 2}", "long: unknown key; did you mean 'lon'"),
        ("{lat: 1, lon: 2}", "{lat: 1,5, lon: 2}", "decimal comma"),
        ("{lat: 9, lon: 180}", "{lat: 9, lon: -180}", "gate is in the same place"),
        ("[0, 0]", "[50,5, 20,5]", "tank.position: has too many numbers; if a comma is a decimal"),
    ],
)
def test_bad_positions_are_refused(load, gate, tank, message):
    with pytest.raises(dfrelay.InputError, match=message):
        load(placed(gate, tank))


def test_a_quoted_merge_key_is_a_name(load, tmp_path):
    scenario = load(SHED.replace("level:", '"<<":'))
    assert list(scenario.file.streams) == ["<<"]
    assert load(to_yaml(scenario.file.model_dump(mode="json"))).file == scenario.file
    (path := tmp_path / "both.yaml").write_text("{<<: {a: b}, '<<': c, <<: {d: <<}}")
    assert read_document(path) == {"a": "b", "<<": "c", "d": "<<"}
