import pytest

from dfrelay import InputError
from dfrelay_agents.files.store import FileStore, StoredGrant

GRANT = StoredGrant(tenure="t", share=1 / 3, slots=[(0, 10), (20, 343)])


def test_a_damaged_state_file_is_refused_or_else_unchanged(tmp_path):
    store = FileStore(tmp_path / "c1.yaml")
    with pytest.raises(InputError, match="is missing"):
        store.load_grant()
    store.save_grant(GRANT)
    assert store.load_grant() == GRANT
    whole, refused = store.state_file.read_bytes(), 0
    cut = [whole[:length] for length in range(len(whole))]
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(len(whole))]
    for damaged in [*cut, *flipped, bytes(len(whole))]:
        store.state_file.write_bytes(damaged)
        try:
            assert store.load_grant() == GRANT
        except InputError:
            refused += 1
    assert refused > 1.9 * len(whole)
