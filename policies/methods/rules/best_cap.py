"""The fixed cap that would have been best over a stretch of history, for when the owner states none."""

import numpy as np

from policies.arrays import Floats
from policies.billing.bill import battery_cost, bill
from policies.billing.schedule import Schedule
from policies.methods.peak_sdp.storage import Storage
from policies.methods.rules.fixed_cap import cap_applies
from policies.series import NO_FEEDS, Feeds, History
from policies.site import Site

# The cost has a dip for each month, so a wide search comes first. A second, between the best cap's neighbours, follows.
_CANDIDATES = (25, 9)


def best_fixed_cap_kw(site: Site, history: History, feeds: Feeds = NO_FEEDS) -> float:
    """The cap with the lowest bill and wear. `history` has one value an epoch, and holds a measurement."""
    net_kw, storage = history.net_kw, Storage.of(site)
    applies = cap_applies(Schedule.of(site, history.start_s, len(history)))

    def cost(cap_kw: float) -> float:
        allowed_kw = np.minimum(np.where(applies, cap_kw, np.inf), storage.max_import_kw)
        battery_kw, gained_kwh = _hold(np.nan_to_num(net_kw - allowed_kw), storage)
        billed = bill(site, history.start_s, np.maximum(net_kw - battery_kw, -site.grid.max_export_kw), feeds).total
        return billed + battery_cost(site, history.start_s, battery_kw, gained_kwh, feeds)

    low_kw, high_kw = 0.0, max(float(np.nanmax(net_kw)), 0.0)
    best_kw = high_kw
    for count in _CANDIDATES:
        caps_kw, step_kw = np.linspace(high_kw, low_kw, count, retstep=True)  # of equally good caps, the highest wins
        best_kw = min(caps_kw.tolist(), key=cost)
        low_kw, high_kw = max(best_kw + float(step_kw), 0.0), best_kw - float(step_kw)
    return best_kw


def _hold(excess_kw: Floats, storage: Storage) -> tuple[Floats, float]:
    """Battery power under `fixed-cap`, and the energy gained. Losses are straight lines, which is enough to choose."""
    per_kw, full_kwh = np.where(excess_kw > 0, storage.drain_per_kw[2], storage.drain_per_kw[1]), storage.usable_kwh
    levels_kwh = [stored_kwh := full_kwh / 2]
    for drain_kwh in np.clip(excess_kw * per_kw, -storage.most_in_kwh, storage.most_out_kwh).tolist():
        stored_kwh -= drain_kwh
        stored_kwh = 0.0 if stored_kwh < 0 else full_kwh if stored_kwh > full_kwh else stored_kwh
        levels_kwh.append(stored_kwh)
    return -np.diff(levels_kwh) / per_kw, stored_kwh - full_kwh / 2
