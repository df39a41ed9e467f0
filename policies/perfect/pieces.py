"""Perfect knowledge of a long history, solved about a billing period at a time so that memory does not grow with it.

Under most tariffs only the stored energy links one period to the next. Each piece is solved together with the whole
period after it, whose plan is then dropped. That settles how much energy to hand on, unless a battery would hold it
for over a month.
"""

from itertools import pairwise

import numpy as np

from policies.billing.layout import Layout
from policies.billing.schedule import Schedule
from policies.charging.visits import Visits
from policies.perfect.dispatch import Plan, perfect
from policies.series import NO_FEEDS, Feeds, History
from policies.site import Site

# A piece is one billing period, or as many as fit in this. With the period after it, the solver then needs about 20 MB.
_PIECE_EPOCHS = 2300


def perfect_in_pieces(
    site: Site, history: History, feeds: Feeds = NO_FEEDS, search_s: float = 30.0, visits: Visits | None = None
) -> Plan:
    """Like `perfect`, from half full and with annual charges by share. The pieces share `search_s`."""
    final_price = float(Schedule.of(site, history.start_s, len(history), feeds).buy.min())
    pieces = _pieces(site, history)
    stored_kwh, plans = site.battery.half_full_kwh, []
    turn_kw = np.zeros(len(visits.visit) if visits else 0)
    for first, end, seen_end in pieces:
        seen = history.between(*(history.start_s + site.epoch_s * row for row in (first, seen_end)))
        part, turns = visits.part(first, seen_end, turn_kw) if visits else (None, None)
        piece_s = search_s / len(pieces)
        plan = perfect(site, seen, stored_kwh, feeds, final_price, search_s=piece_s, by_share=True, visits=part)
        if part and plan.turn_kw is not None:
            turn_kw[turns] = plan.turn_kw * (part.epoch < end - first)
        kept = slice(end - first)
        plans.append(Plan(plan.battery_kw[kept], plan.grid_kw[kept], plan.stored_kwh[kept], plan.gap))
        stored_kwh = float(plans[-1].stored_kwh[-1])
    return Plan(
        np.concatenate([plan.battery_kw for plan in plans]),
        np.concatenate([plan.grid_kw for plan in plans]),
        np.concatenate([plan.stored_kwh for plan in plans]),
        sum(plan.gap for plan in plans),
        turn_kw if visits else None,
    )


def longest_piece_epochs(site: Site, history: History) -> int:
    """The most epochs that `perfect_in_pieces` solves at once. Its memory is in proportion."""
    return max(seen_end - first for first, _, seen_end in _pieces(site, history))


def _pieces(site: Site, history: History) -> list[tuple[int, int, int]]:
    """Each piece's first epoch, its end, and the end of the period after it."""
    layout = Layout.of(site, history.start_s, site.epoch_s, len(history))
    period_ends = [stretch.rows.stop for stretch in layout.stretches()]
    cuts = pairwise([0, *_piece_ends(layout, history)])
    return [(first, end, next((each for each in period_ends if each > end), end)) for first, end in cuts]


def _piece_ends(layout: Layout, history: History) -> list[int]:
    tariff, stretches = layout.site.tariff, list(layout.stretches())
    if any(version.value.ratchet for versions in tariff.versions for version in versions):
        return [len(history)]
    is_yearly, ends, first = _builds_up_over_a_year(layout, history), [], 0
    # The last period is solved along with the one before it anyway, so no piece ends between those two.
    for stretch, following in pairwise(stretches[:-1]):
        is_full = following.rows.stop - first > _PIECE_EPOCHS
        if is_full and (not is_yearly or following.period.number % 12 + 1 == tariff.year_starts):
            ends.append(first := stretch.rows.stop)
    return [*ends, stretches[-1].rows.stop]


def _builds_up_over_a_year(layout: Layout, history: History) -> bool:
    """Whether a period's bill can depend on the earlier ones of its tariff year."""
    site, tariff = layout.site, layout.site.tariff
    if any(window.resets == "year" for window in tariff.demand) or any(
        edition.value.minimum_per_year for edition in tariff.editions
    ):
        return True
    # Net metering carries credit only from a price under which a period exports more than it imports.
    least_kw = np.nan_to_num(history.net_kw - site.battery.max_discharge_kw)
    return tariff.settles_yearly and any(
        (np.bincount(layout.entry[stretch.rows], least_kw[stretch.rows]) < 0).any() for stretch in layout.stretches()
    )
