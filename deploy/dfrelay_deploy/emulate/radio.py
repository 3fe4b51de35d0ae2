"""The driver through which an agent tunes its emulated radio."""

from pathlib import Path

from dfrelay_agents.radio import Reply, Setpoint, Site, Transmission


class EmulatedRadio:
    """It has one mode and one power for each neighbour, and measures its gains without error."""

    def __init__(
        self, site: Site, pipe: Path, numbers: dict[str, int], gains: dict[str, float]
    ) -> None:
        self._site, self._pipe, self._numbers, self._gains = site, pipe, numbers, gains

    def measure(self) -> dict[str, float]:
        return self._gains

    def apply(self, setpoint: Setpoint) -> None:
        links: list[Transmission | Reply] = [*setpoint.transmissions, *setpoint.replies]
        links.sort(key=lambda link: (link.phy_mbps, link.sending_dbm))
        fastest = {link.receiver: link for link in links}
        modes = (f"{self._numbers[n]} {e.phy_mbps:.0f} {e.sending_dbm}" for n, e in fastest.items())
        self._tune(max(link.sending_dbm for link in links), *modes)

    def silence(self) -> None:
        """The forwarder gives it nothing to send."""

    def _tune(self, *words: object) -> None:
        self._pipe.write_text(
            " ".join(map(str, ("tune", self._numbers[self._site.node], *words, "\n")))
        )
