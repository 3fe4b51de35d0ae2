"""Who may join: a new node, a stranger, a revoked node, and one that replays what it has heard."""

import copy

import pytest

import dfrelay
from dfrelay_agents.air.credentials import Signer
from dfrelay_agents.air.messages import Dispatch, Revoked
from dfrelay_agents.dataplane.table import EVERYONE
from dfrelay_agents.transport.sockets import new_secret_key
from dfrelay_coordinator.observe.watch import order_for
from dfrelay_deploy.bundle import membership
from dfrelay_deploy.bundle.bundle import Bundle, revised
from tests.agents import frames
from tests.agents.air.meshes import chain
from tests.agents.air.virtual import AirMesh, on_air

LINE = on_air(chain(4), measuring=True)


@pytest.fixture
def mesh():
    return AirMesh.running(LINE, secure=True)


def with_shed(**more):
    tree = copy.deepcopy(LINE)
    tree["nodes"]["shed"] = {
        "role": "both",
        "control": "c2",
        "peak_dbm": 15,
        "radio": LINE["nodes"]["n0"]["radio"],
        **more,
    }
    return dfrelay.load(tree)


def tell(mesh, node, body):
    host = mesh.hosts[node]
    host.agent.receive_from_operator(frames.encode("@operator", body, protocol=2), host.now)
    host.process.wake()
    mesh.run_for(0.5)


def problems(mesh, node):
    return " ".join(mesh.hosts[node].agent.report(mesh.hosts[node].now).problems)


def test_a_new_node_is_measured_and_used_with_no_change_to_any_other_file(mesh, tmp_path):
    mesh.bundle.write(tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.glob("agents/*")}
    assert membership.join(with_shed(), tmp_path) == ["shed"]
    assert {path: path.read_bytes() for path in files} == files
    joined = Bundle.read(tmp_path)
    mesh.follow(joined, joined.roster.load_scenario(tmp_path))
    # It is put between the last two, where it halves their hop.
    mesh.lay_out(with_shed(position=[80, 0]))
    mesh.switch_on("shed")
    mesh.watch("n0")

    def route():
        (first, *_) = mesh.status().plan.streams["right"].routes or [None]
        return first and first.nodes

    assert mesh.run_for(2, mesh.reaches_everyone)
    assert not mesh.run_for(1.5, lambda: not mesh.has_floors())
    mesh.lay_out(with_shed(position=[80, 0]), fades={("n2", "n3"): 10})
    assert mesh.run_for(20, lambda: route() == ["n3", "shed", "n2"])
    assert not mesh.overlaps


def test_a_node_of_another_network_is_refused_and_named(mesh):
    mesh.stores["n3"] = AirMesh(LINE, secure=True).stores["n3"]
    mesh.switch_on("n3")
    mesh.run_for(5)
    assert "n3" not in mesh.hosts["n0"].agent.directory.agents
    assert f"refused n3 at {mesh.hosts['n3'].address}: its credential is not" in problems(
        mesh, "n2"
    )
    assert "has met no neighbour" in problems(mesh, "n3")


@pytest.mark.parametrize("change", [{"secret_key": new_secret_key()}, {"secret_key": None}])
def test_a_credential_is_of_no_use_without_its_key(mesh, change):
    mesh.stores["n3"].config = mesh.stores["n3"].config.model_copy(update=change)
    mesh.switch_on("n3")
    mesh.run_for(5)
    assert "n3" not in mesh.hosts["n2"].agent.directory.agents


def test_a_recorded_meeting_neither_admits_its_player_nor_displaces_the_real_node():
    mesh, recorded = AirMesh(LINE, secure=True), []
    mesh.on_datagram = lambda sender, *sent: sender == "n3" and recorded.append(sent)
    mesh.switch_on(*mesh.stores)
    mesh.run_for(3)
    mesh.on_datagram, address = lambda *_: None, mesh.hosts["n3"].address

    def play(to):
        for datagram, recipient in recorded:
            way = "from_everyone" if recipient == EVERYONE else "from_air"
            mesh.hosts[to].forwarder.take(way, datagram, address)
            mesh.run_for(0.001)

    mesh.switch_on("n3")
    mesh.run_for(2)
    play("n2")
    assert mesh.hosts["n2"].agent._greeter.met["n3"].life == mesh.hosts["n3"].forwarder.life
    mesh.switch_off("n3")
    mesh.switch_on("n2")
    mesh.run_for(1)
    play("n2")
    assert "n3" not in mesh.hosts["n2"].agent._greeter.met


def test_a_revoked_node_is_shut_out_by_all_and_after_every_restart(mesh):
    signer, key = Signer(mesh.bundle.roster.secret_key), mesh.bundle.roster.agents["n3"].key
    mesh.switch_off("n2")
    tell(mesh, "n0", Revoked(revocations=signer.revocations([key])))
    # The one node that hears it was off, and learns of the revocation from its other neighbour.
    mesh.switch_on("n2")
    mesh.run_for(5)
    assert "n3" not in mesh.hosts["n0"].agent.directory.agents
    for name in "n0", "n1":
        mesh.switch_off(name)
    mesh.switch_on("n2", "n3")
    mesh.run_for(3)
    assert "its key is revoked" in problems(mesh, "n2") and not mesh.hosts["n2"].agent._greeter.met


def test_only_the_operator_can_revoke_a_key_or_change_a_file(mesh):
    ours, forger = Signer(mesh.bundle.roster.secret_key), Signer(new_secret_key())
    tell(mesh, "n0", Revoked(revocations=forger.revocations([mesh.bundle.roster.agents["n1"].key])))
    assert "not signed by the operator" in problems(mesh, "n0") and mesh.reaches_everyone()

    order = order_for(revised(mesh.stores["n3"].config), deflate=True)
    for signer, recipient, revision in (forger, "n3", 1), (ours, "n2", 1), (ours, "n3", 2):
        tell(
            mesh, "n0", Dispatch(recipient=recipient, envelope=order, signature=signer.order(order))
        )
        assert mesh.stores[recipient].config.revision == revision
    assert mesh.has_floors()
