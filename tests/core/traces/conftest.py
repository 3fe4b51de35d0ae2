import pytest

from dfrelay.traces.reader import Trace
from dfrelay.traces.reading import Reading


@pytest.fixture
def read(tmp_path):
    def open_trace(content, **reading):
        path = tmp_path / ("survey.npz" if content[:2] == b"PK" else "survey")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Trace(path, reading=Reading(**reading))

    return open_trace
