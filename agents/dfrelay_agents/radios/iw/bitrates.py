"""An interface's mask of bitrates, from which Linux chooses the mode of each frame."""

from collections.abc import Sequence, Set

from dfrelay.model.modems import HT_MBPS, OFDM_MBPS
from dfrelay_agents.radios.iw.interface import Interface, RefusedError
from dfrelay_agents.radios.iw.note import Note
from dfrelay_agents.radios.iw.output import parse_mhz

_BANDS_MHZ = {"2.4": range(2400, 2500), "5": range(4900, 5925)}
# Linux refuses a mask without one of the network's basic rates, and iw does not show those.
_USUAL_BASIC_MBPS = {"2.4": (24, 12, 6, 11, 1), "5": (24, 12, 6)}
_LACKS_BASIC_RATE = "(-22)"  # EINVAL
_CONSEQUENCE = "so Linux chooses the modes, and a slow one may overrun its slots"


class Bitrates:
    """iw cannot read a mask, so the interface is taken to have had none."""

    def __init__(self, interface: Interface) -> None:
        self._interface, self._note = interface, Note(interface, "bitrates")
        self._is_masked = self._note.read() is not None
        self._asked: tuple[str | None, Set[float | None]] | None = None

    def restrict(self, modes: Set[float | None]) -> None:
        """To these raw rates in Mbit/s. An interface that refuses is left with no mask."""
        mhz = parse_mhz(self._interface.last_info)
        band = next((name for name, span in _BANDS_MHZ.items() if mhz in span), None)
        if (band, modes) == self._asked:
            return
        if band is None:
            problem: str | None = "is on no channel at 2.4 or 5 GHz"
        elif modes <= set(HT_MBPS):
            indices = [str(mcs) for mcs, mbps in enumerate(HT_MBPS) if mbps in modes]
            problem = self._try([f"ht-mcs-{band}", *indices])
        elif modes <= set(OFDM_MBPS):
            problem = self._try_legacy(band, [mbps for mbps in OFDM_MBPS if mbps in modes])
        else:
            problem = "cannot be set to modes other than those of 802.11a, g and n"
        if problem:
            self._interface.warn_once(f"{problem}, {_CONSEQUENCE}")
            self.lift()
        self._asked = band, modes

    def lift(self) -> None:
        self._asked = None
        if self._is_masked:
            try:
                self._interface.run("set", "bitrates")
            except RefusedError as error:
                self._interface.warn_once(
                    f"keeps its mask of bitrates: {error.cause}; "
                    f"run `iw dev {self._interface.name} set bitrates` when it is up"
                )
            else:
                self._is_masked = False
                self._note.remove()

    def _try_legacy(self, band: str, rates: Sequence[float]) -> str | None:
        def mask(*allowed: float) -> list[str]:
            # An empty list of MCS keeps Linux from using those instead.
            return [f"legacy-{band}", *(f"{mbps:g}" for mbps in allowed), f"ht-mcs-{band}"]

        problem = self._try(mask(*rates))
        for basic in (mbps for mbps in _USUAL_BASIC_MBPS[band] if mbps < rates[0]):
            if problem is None or _LACKS_BASIC_RATE not in problem:
                break
            if (problem := self._try(mask(basic, *rates))) is None:
                self._interface.warn_once(
                    "must also allow a slower mode than planned, since no planned one is a basic "
                    "rate of its network; join that with basic-rates 6,9,12,18,24,36,48,54"
                )
        return problem

    def _try(self, mask: list[str]) -> str | None:
        """Returns the problem, if there is one."""
        was_masked, self._is_masked, self._asked = self._is_masked, True, None
        # Noted first, as the agent may be killed at any point.
        self._note.write(" ".join(mask))
        try:
            self._interface.run("set", "bitrates", *mask)
        except RefusedError as error:
            self._is_masked = was_masked
            if not was_masked:
                self._note.remove()
            return f"refuses a mask of bitrates: {error.cause}"
        return None
