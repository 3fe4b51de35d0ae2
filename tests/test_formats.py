"""Files that users stored with each released format still open whole. Never edit the samples."""

import json
import shutil

import msgpack
import pandas as pd
import pytest
import yaml

import dfrelay
from dfrelay.results.result import read_result
from dfrelay_agents.air.credentials import Authority, Membership, Signer
from dfrelay_agents.dataplane.pipes import datagrams
from dfrelay_agents.files.config import AgentConfig, read_config, write_config
from dfrelay_agents.files.store import FileStore
from dfrelay_agents.wire import codec, deltas
from dfrelay_coordinator.observe.roster import read_roster
from dfrelay_coordinator.record.course import course_of
from dfrelay_coordinator.record.reader import Record
from dfrelay_deploy.bundle import bundle
from dfrelay_deploy.cluster.record import read_record
from dfrelay_deploy.emulate.trial import TrialResult
from dfrelay_deploy.networks.simulation import MemoryStore, Simulation
from tests.agents.frames import decode
from tests.support import ROOT

FORMAT_1, FORMAT_2 = (ROOT / f"tests/formats/{number}" for number in (1, 2))


def holds(new, old):
    """Whether `new` has all that `old` has."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def frames_in(file):
    return [bytes.fromhex(line) for line in file.read_text().split()]


def test_a_result_opens_whole_and_warm_starts_its_scenario():
    stored = FORMAT_1 / "result.json"
    assert holds(json.loads(read_result(stored).to_json()), json.loads(stored.read_text()))
    scenario = dfrelay.load(FORMAT_1 / "scenario.yaml")
    assert dfrelay.solve(scenario, start=stored, max_rounds=5).converged


def test_a_bundle_opens_and_its_scenario_still_gives_the_same_agents(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "bundle", tmp_path / "bundle")
    stored = bundle.Bundle.read(folder)
    roster = stored.roster
    again = bundle.build(
        roster.load_scenario(folder),
        roster.settings,
        addressing=roster.addressing,
        secure=False,
        previous=stored,
    )
    assert len(stored.configs) == 5
    assert again.roster.agents.keys() == roster.agents.keys()
    for name, config in stored.configs.items():
        assert (again.configs[name].peers, again.configs[name].listen) == (
            config.peers,
            config.listen,
        )
    grant = FileStore(bundle.agent_file(folder, "control")).load_grant()
    assert (grant.tenure, grant.share) == (stored.configs["control"].control.tenure, 1)


def test_frames_of_protocol_version_1_decode():
    frames = frames_in(FORMAT_1 / "frames.hex")
    kinds = {body.kind for frame in frames for body in decode(frame).bodies}
    assert kinds == {"offer", "price", "schedule", "receipt", "demand", "grant", "report"}


def test_format_2_opens_whole_and_its_result_warm_starts_its_scenario():
    stored = FORMAT_2 / "result.json"
    assert holds(json.loads(read_result(stored).to_json()), json.loads(stored.read_text()))
    result = dfrelay.solve(dfrelay.load(FORMAT_2 / "scenario.yaml"), start=stored, max_rounds=2)
    assert result.converged
    assert result.value == pytest.approx(read_result(stored).value, rel=1e-3)


@pytest.mark.system
def test_a_bundle_of_format_2_opens_and_runs(tmp_path):
    folder = shutil.copytree(FORMAT_2 / "bundle", tmp_path / "bundle")
    stored = bundle.Bundle.read(folder)
    scenario, settings = stored.roster.load_scenario(folder), stored.roster.settings
    simulation = Simulation(scenario, settings)
    assert simulation.stores.keys() == stored.configs.keys()
    for name, config in stored.configs.items():
        files = FileStore(bundle.agent_file(folder, name))
        simulation.stores[name] = MemoryStore(
            config, files.load_grant() if config.control else None
        )
        simulation.start(name)
    assert simulation.converge(500).converged


def test_what_forwarding_stores_and_sends_opens_whole():
    folder = FORMAT_2 / "forwarding"
    file = dfrelay.load(folder / "scenario.yaml").file
    assert (file.forwarding.frame_ms, file.streams["s"].port) == (62.5, 5001)
    assert holds(
        read_config(folder / "a.yaml").model_dump(mode="json"),
        yaml.safe_load((folder / "a.yaml").read_text()),
    )
    stored = (folder / "emulation.json").read_text()
    assert holds(TrialResult.model_validate_json(stored).model_dump(), json.loads(stored))
    envelope, datagram = frames_in(folder / "frames.hex")
    assert decode(envelope, protocol=2).bodies[0].routes == [(7, "s")]
    assert datagrams.parse(datagram) == ((1, 7, 1_000_000, 320), [((7, 9, b"packet"), 0, True)])
    header, pieces = datagrams.parse(*frames_in(folder / "reply.hex"))
    assert header == (datagrams.REPLY, 1, 0, 320)
    assert [len(packet.data) for packet in datagrams.Joiner().packets(pieces)] == [36, 36]


@pytest.mark.parametrize(("folder", "has_windows"), [("forwarding", False), ("windows", True)])
def test_a_forwarders_file_keeps_its_datagrams_and_its_bytes(folder, has_windows, tmp_path):
    config = read_config(stored := FORMAT_2 / folder / "a.yaml")
    assert config.node.forwarding.has_windows == has_windows
    write_config(tmp_path / "a.yaml", config)
    assert (tmp_path / "a.yaml").read_bytes() == stored.read_bytes()


def test_what_windows_store_opens_whole():
    folder = FORMAT_2 / "windows"
    roster, typed = read_roster(folder), dfrelay.load(folder / "scenario.yaml").file
    assert holds(roster.model_dump(mode="json"), json.loads((folder / "operator.json").read_text()))
    part = read_config(folder / "a.yaml").node
    assert roster.load_scenario(folder).mesh.rate_model.modes == part.rate_model.modes
    assert part.tunnel.subnets == typed.nodes["a"].subnets and len(part.tunnel.subnets) == 2
    assert read_config(folder / "control.yaml").control.has_windows


def test_fading_opens_whole_and_is_written_only_where_it_was_asked_for():
    stored = yaml.safe_load((FORMAT_2 / "fading/scenario.yaml").read_text())
    assert dfrelay.load(stored).file.model_dump()["fading"] == stored.pop("fading")
    assert "fading" not in dfrelay.load(stored).file.model_dump()


def test_what_a_mesh_with_no_wires_stores_opens_whole_and_its_signatures_hold():
    stored = bundle.Bundle.read(folder := FORMAT_2 / "air")
    roster, file = stored.roster, bundle.agent_file(folder, "a")
    assert holds(roster.model_dump(mode="json"), json.loads((folder / "operator.json").read_text()))
    config = stored.configs["a"]
    assert holds(config.model_dump(mode="json"), yaml.safe_load(file.read_text()))
    assert (
        config.node.forwarding.wifi == dfrelay.load(folder / "scenario.yaml").file.forwarding.wifi
    )
    assert Signer(roster.secret_key).authority == config.air.authority
    authority, revocations = Authority(config.air.authority), FileStore(file).load_revocations()
    membership = Membership("a", int(config.node.tunnel.address), roster.agents["a"].key)
    assert authority.admits(membership, bytes.fromhex(config.air.credential))
    assert authority.has_revoked(revocations) and revocations.keys == (roster.agents["b"].key,)


def test_a_deflated_envelope_and_the_delta_after_it_decode():
    whole, delta = frames_in(FORMAT_2 / "air/deltas.txt")
    (first,), transcript = decode(whole, protocol=2).bodies, deltas.Transcript()
    assert first.nodes["a"].links == {"b": 520} and first.nodes["a"].duties.claims == ("control",)
    (sent,) = msgpack.unpackb(deltas.inflated(whole.removeprefix(b"b\0"), 1000))[4]
    transcript.packed["adverts"] = msgpack.packb(sent)
    round, second = map(msgpack.unpackb, transcript.read(7, deltas.delta_in(delta), 1000))
    assert (round, second["nodes"]["a"]["serial"]) == (4, 2)


def test_a_record_opens_whole():
    record = Record(folder := FORMAT_1 / "record")
    moment, course = record.last_moment(), course_of(record, 300)
    stored = pd.read_json(folder / "part-000002/results.jsonl.gz", lines=True, precise_float=True)
    assert holds(json.loads(moment.result.to_json()), stored.result.iloc[0])
    assert list(moment.scenario.file.streams) == ["out", "back"]
    assert course.points[0].rates == {"out": 0.27, "back": 0.0297}
    assert (course.samples, len(course.faults), record.damage) == (18, 12, {})
    assert sum(len(list(record.rows("gains", part))) for part in record.parts) == 284


def test_frames_of_protocol_version_2_decode():
    frames = frames_in(FORMAT_2 / "frames.hex")
    kinds = {body.kind for frame in frames for body in decode(frame, protocol=2).bodies}
    assert kinds == {
        *("hearing", "distances", "orders", "answers", "requests", "ready"),
        *("bids", "quotes", "claims", "slots", "confirmation"),
        *("cell-bid", "cell-price", "needs", "grant", "report"),
    }


@pytest.mark.parametrize(("protocol", "folder"), [(1, FORMAT_1), (2, FORMAT_2)])
def test_frames_with_echoes_decode_and_are_still_sent_with_all_their_fields(protocol, folder):
    def unpacked(frame):
        return msgpack.unpackb(frame.partition(b"\0")[2])

    for frame in frames_in(folder / "echoes.hex"):
        new = codec.encode("", decode(frame, protocol=protocol), protocol)
        assert holds(unpacked(new), unpacked(frame))


@pytest.mark.parametrize(("protocol", "folder"), [(1, FORMAT_1), (2, FORMAT_2)])
def test_an_operators_frame_gives_an_agent_its_whole_file(protocol, folder):
    (body,) = decode(*frames_in(folder / "configure.hex"), protocol=protocol).bodies
    config = AgentConfig.model_validate(body.config | {"secret_key": None})
    assert holds(config.model_dump(mode="json"), body.config)


def test_a_clusters_file_opens_whole():
    stored = json.loads((FORMAT_1 / "cluster.json").read_text())
    assert holds(read_record(FORMAT_1).model_dump(mode="json"), stored)
