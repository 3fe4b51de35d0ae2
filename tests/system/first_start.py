"""The paper's network, when its control node c1 has never started."""

import json

import pytest

from tests.support import wait_for


def assert_rivals_carry_on_without_c1(status, rivals):
    def carrying():
        result = json.loads(status().stdout)
        planned = {link["stream"] for link in result["plan"]["links"] if link["rate"] > 0}
        return result["network"]["silent"] == ["c1"] and planned >= {"s3", "s5"} and result

    result = wait_for(carrying, 120)
    assert result["total_rate"] > 0
    for name in rivals:
        assert result["shares"][name] == pytest.approx(0.3333)
        assert sum(end - start for start, end in result["plan"]["cells"][name]) in (333, 334)
