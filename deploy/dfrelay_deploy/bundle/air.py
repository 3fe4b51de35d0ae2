"""What a node's file has in place of its peers, where the control plane is on the air."""

import statistics
from collections.abc import Collection, Mapping

from dfrelay.model.airtime import DATAGRAM_HEADER_BYTES, PACKET_HEADER_BYTES
from dfrelay.model.modems import airtimes
from dfrelay.settings import Settings
from dfrelay_agents.air.credentials import Membership, Signer
from dfrelay_agents.files.config import AirPart, NodePart
from dfrelay_agents.files.store import StoredGrant
from dfrelay_deploy.bundle.wiring import Wiring

_TENURE = "air"  # No grant is ever stored there.


class AirWiring:
    def __init__(
        self,
        wiring: Wiring,
        settings: Settings,
        grants: Mapping[str, StoredGrant],
        operator_secret_key: str | None,
        revoked: Collection[str],
    ) -> None:
        self._wiring, self._settings, self._grants = wiring, settings, grants
        self._signer = Signer(operator_secret_key) if operator_secret_key else None
        self._revoked = revoked

    def part(self, name: str, key: str | None, node: NodePart) -> AirPart:
        assert node.modem and node.tunnel and node.control
        wiring, modes = self._wiring, airtimes([mode.mbps for mode in node.modem.rates]).values()
        usual = statistics.median_low(modes)
        grant = self._grants[node.control].model_copy(update={"tenure": _TENURE})
        part = AirPart(
            datagram_us=round(usual.microseconds(DATAGRAM_HEADER_BYTES + PACKET_HEADER_BYTES)),
            byte_us=8 / usual.phy_mbps,
            control=wiring.control_part(node.control, grant, self._settings),
            coordinator=None if self._settings.fixed_shares else wiring.coordinator_part(),
        )
        if (signer := self._signer) is None:
            return part
        signed = {
            "authority": signer.authority,
            "credential": signer.credential(Membership(name, int(node.tunnel.address), key)),
            "revocations": signer.revocations(self._revoked),
        }
        return part.model_copy(update=signed)
