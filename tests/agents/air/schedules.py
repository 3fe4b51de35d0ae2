"""Seeded schedules of deaths, splits and late joiners, in a mesh with no wires."""

import random
from functools import partial

from dfrelay.settings import Settings
from tests.agents.air.meshes import BUILDING, chain
from tests.agents.air.virtual import AirMesh

# Two parts that meet again each hold the whole frame, until news has crossed them. Their first
# hellos may be lost, and so may each step of a handover, which the next heartbeat then repeats.
_JOINING_SECONDS = {0: 2, 0.05: 6, 0.15: 12}
_STORM_SECONDS = 25


def survive_on_air(seed):
    chance = random.Random(seed)
    tree = chance.choice([BUILDING, chain(4), chain(6)])
    settings = Settings(
        objective="proportional-fair", gap=0.01, fixed_shares=chance.random() < 0.15
    )
    mesh = AirMesh(tree, settings, seed=seed, secure=chance.random() < 0.3)
    names, splits = sorted(mesh.stores), []
    mesh.loss = loss = chance.choice(list(_JOINING_SECONDS))

    def switch_off_a_holder(seconds):
        holders = [
            name for seat in ("coordinator", *mesh.scenario.shares) for name in mesh.holders(seat)
        ]
        mesh.switch_off(victim := chance.choice(holders or names))
        mesh.at(mesh.now + seconds, partial(mesh.switch_on, victim))

    def end_a_guest():
        for host in chance.sample(list(mesh.hosts.values()), len(mesh.hosts)):
            if host.guests:
                chance.choice(list(host.guests.values()))[1].is_running = False
                return

    for name in names:
        mesh.at(chance.choice([0, 0, 0.5, 3, 12]), partial(mesh.switch_on, name))
    for _ in range(chance.randint(1, 3)):
        mesh.at(
            chance.uniform(5, _STORM_SECONDS),
            partial(switch_off_a_holder, chance.choice([0.1, 2, 6, 12])),
        )
    if chance.random() < 0.3:
        mesh.at(chance.uniform(5, _STORM_SECONDS), end_a_guest)
    for start in chance.sample([6, 22], chance.randint(0, 2)):
        apart, stop = (
            frozenset(names[: chance.randrange(1, len(names))]),
            start + chance.choice([1, 4, 8, 15]),
        )
        mesh.at(start, partial(setattr, mesh, "apart", apart))
        mesh.at(stop, partial(setattr, mesh, "apart", frozenset()))
    for _ in range(12):
        burst = partial(mesh.stream, *chance.sample(names, 2), chance.choice([0.3, 2]), 1)
        mesh.at(chance.uniform(7, 40), burst)

    # A death splits a chain as well as a cut does, so the parts are found by looking.
    def note_splits():
        if not mesh.is_whole():
            splits.append(mesh.now)

    mesh.run_until(40, note_splits)
    mesh.loss = 0
    mesh.watch(chance.choice(names))

    def has_recovered():
        status = mesh.status()
        return status.converged and not status.network.silent and mesh.has_floors()

    assert mesh.run_for(120, has_recovered), mesh.status().warnings
    assert mesh.reaches_everyone() and mesh.run_for(10, lambda: mesh.frame_spread() < 300)
    assert all(len(mesh.holders(cell)) == 1 for cell in mesh.scenario.shares)
    for at, *pair in mesh.overlaps:
        assert any(0 <= at - when <= _JOINING_SECONDS[loss] for when in splits), (at, pair)
    assert not any(each.agent.dropped for each in mesh.hosts.values())
    return mesh
