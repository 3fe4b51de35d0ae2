"""The keys of format 2: other ways to write them, and what a mistake in each is told."""

import pytest

import dfrelay

RATES = "{rates: [{snr_db: 4, mbps: 6}, {snr_db: 16, mbps: 24}]}"
FARM = f"""\
format: 2
noise_dbm: -91
bandwidth_mhz: 20
margin_db: 3
modem: {RATES}
multi_hop: true
exclusive: auto
nodes:
  gate: {{role: user, peak_dbm: 10, control: east}}
  mast: {{role: relay, peak_dbm: 10, power_dbm: -3, control: east}}
  barn: {{role: both, peak_dbm: 10, control: west}}
  house: {{role: user, peak_dbm: 10, control: west}}
gains:
  - {{from: gate, to: mast, db: -80}}
  - {{from: mast, to: barn, db: -84}}
  - {{from: barn, to: house, db: -81}}
streams:
  camera: {{source: gate, destination: house, min_mbps: 0.5}}
  level: {{source: barn, destination: house, max_mbps: 20}}
"""
AUTO = FARM.replace(", control: east", "").replace(", control: west", "")
AUTO = AUTO.replace("exclusive: auto", "controls: auto")


@pytest.fixture
def load(tmp_path):
    def load(text):
        (path := tmp_path / "net.yaml").write_text(text, encoding="utf-8")
        return dfrelay.load(path)

    return load


def changed(old, new):
    text = FARM if old in FARM else AUTO
    assert old in text
    return text.replace(old, new, 1)


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ("format: 2\n", ""),
        ("format: 2", "format: '2'"),
        ("format: 2", "format: 2.0"),
        ("bandwidth_mhz: 20", "bandwidth_mhz: 2e1"),
        ("bandwidth_mhz: 20", "bandwidth_mhz: '20.0'"),
        ("margin_db: 3", "margin_db: +3."),
        *(("multi_hop: true", f"multi_hop: {yes}") for yes in ("yes", "True", "on", "'true'", "1")),
        (RATES, "[{snr_db: 4, mbps: 6}, {snr_db: 16, mbps: 24}]"),
        (RATES, "{rates: [{mbps: 24, snr_db: 16}, {snr_db: 4, mbps: 6}]}"),
        ("{snr_db: 4, mbps: 6}", "{snr_db: 4, mbps: 6}, {snr_db: 4, mbps: 6}"),
        ("{snr_db: 4, mbps: 6}", "{snr_db: 4, mbps: 6}, {snr_db: 5, mbps: 5.5}"),
        ("role: both", "role: Both"),
        ("peak_dbm: 10", "peak_mw: 10"),
        ("peak_dbm: 10", "peak_dbm: 10, power_dbm: "),
        ("power_dbm: -3", "power_dbm: \N{MINUS SIGN}3"),
        ("min_mbps: 0.5", "min_mbps: .5"),
        ("min_mbps: 0.5", "min_mbps: 5e-1, max_mbps: null"),
        ("max_mbps: 20", "max_mbps: 20, min_mbps: 0"),
        ("multi_hop: true", "multi_hop: true\nmin_share: 0"),
        ("exclusive: auto", "exclusive: AUTO"),
        ("controls: auto", "controls: Auto"),
        ("controls: auto", "controls: auto\nexclusive: auto"),
        ("controls: auto", "controls: auto\nexclusive:"),
    ],
)
def test_a_spelling_changes_nothing(load, usual, other):
    expected, result = (dfrelay.solve(load(changed(usual, new))) for new in (usual, other))
    assert expected.floors.met
    assert result.value == pytest.approx(expected.value)
    assert (result.exclusive, result.warnings) == (expected.exclusive, expected.warnings)


@pytest.mark.parametrize(
    ("name", "other"),
    [
        *(("802.11g", each) for each in ("802.11G", "IEEE 802.11g", "80211g", "802.11a/g")),
        ("802.11n", "ieee802.11n"),
        ("802.15.4", "IEEE 802.15.4"),
    ],
)
def test_a_modem_is_known_by_any_usual_spelling(load, name, other):
    texts = (changed(RATES, each).replace("bandwidth_mhz: 20\n", "") for each in (name, other))
    expected, result = (dfrelay.solve(load(text)).total_mbps for text in texts)
    assert result == expected > 0


@pytest.mark.parametrize(
    ("usual", "mistake", "words"),
    [
        ("format: 2", "format: 1", ["format: 2"]),
        ("format: 2", "format: 3", ["format"]),
        ("bandwidth_mhz: 20\n", "", ["bandwidth_mhz", "missing"]),
        ("bandwidth_mhz: 20", "bandwidth_mhz: 0", ["bandwidth_mhz"]),
        ("bandwidth_mhz: 20", "bandwidth_mhz: 20 MHz", ["bandwidth_mhz", "unit"]),
        ("bandwidth_mhz: 20", "bandwidth_mhz: 20000000", ["bandwidth_mhz"]),
        ("bandwidth_mhz: 20", "bandwidth: 20", ["bandwidth_mhz"]),
        ("margin_db: 3", "margin_db: -3", ["margin_db", "0"]),
        ("margin_db: 3", "margin_db: .nan", ["margin_db"]),
        ("margin_db: 3", "margin_db: true", ["margin_db"]),
        ("margin_db: 3", "margin: 3", ["margin_db"]),
        (RATES, "802.11q", ["modem", "802.11q"]),
        (RATES, "802.11", ["modem", "802.11"]),
        (RATES, "802.15.4", ["bandwidth_mhz", "2 MHz"]),
        (RATES, "{rates: []}", ["modem.rates"]),
        (RATES, "{rates: [{snr_db: 4}]}", ["modem.rates[0]", "mbps"]),
        ("mbps: 6", "mbps: 0", ["modem.rates[0].mbps"]),
        ("snr_db: 16", "snr_db: 160", ["modem.rates[1].snr_db", "100"]),
        ("multi_hop: true", "multi_hop: 3", ["multi_hop", "true"]),
        ("multi_hop: true", "multihop: true", ["multi_hop"]),
        ("multi_hop: true", "multi_hop: true\nmin_share: 0.01", ["min_share", "min_mbps"]),
        ("role: both", "role: router", ["nodes.barn.role", "both"]),
        ("role: both", "role: relay", ["streams.level.source", "role: both"]),
        ("peak_dbm: 10, ", "", ["nodes.gate", "power_dbm", "peak_dbm"]),
        ("peak_dbm: 10", "peak_dbm: 10, peak_mw: 10", ["nodes.gate", "remove one"]),
        (", control: east", "", ["gate", "control"]),
        ("control: east", "control: barn", ["barn", "clashes"]),
        ("exclusive: auto", "controls: {east: {}}", ["nodes.barn.control", "west"]),
        ("exclusive: auto", "controls: auto", ["nodes.gate.control", "auto"]),
        ("exclusive: auto", "exclusive: automatic", ["exclusive", "auto'"]),
        ("controls: auto", "controls: automatic", ["controls", "auto'"]),
        ("controls: auto", "controls: auto\nexclusive: [[c1]]", ["exclusive", "auto"]),
        ("min_mbps: 0.5", "min_mbps: -1", ["streams.camera.min_mbps"]),
        ("min_mbps: 0.5", "min_mbps: 500 kbps", ["streams.camera.min_mbps", "unit"]),
        ("min_mbps: 0.5", "min_mbps: 0,5", ["streams.camera", "comma"]),
        ("min_mbps: 0.5", "min_mbps: 0.5, max_mbps: 0.4", ["streams.camera", "above max_mbps"]),
        ("max_mbps: 20", "max_mbps: 0", ["streams.level.max_mbps"]),
        ("max_mbps: 20", "max_mpbs: 20", ["streams.level", "max_mbps"]),
    ],
)
def test_a_mistake_is_named_in_one_line(load, usual, mistake, words):
    with pytest.raises(dfrelay.InputError) as caught:
        load(changed(usual, mistake))
    (message,) = str(caught.value).partition("net.yaml")[2].splitlines()
    assert all(word in message for word in words), message
