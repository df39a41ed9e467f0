"""Energy charges in the programme.

Tiers together with time-of-use prices are not linear, because each price takes its share of every tier. So those shares
are fixed at what they would be without a battery. So is the peak that sizes a tier per kW, unless that tier lowers the
price: then it follows the plan's own peak.
"""

import numpy as np

from policies.arrays import Ints
from policies.billing.demand_charges import demand_kw
from policies.billing.energy_charges import credit_heirs, free_export_kwh, surplus_prices
from policies.billing.layout import BilledStretch
from policies.billing.marginal import marginal_prices
from policies.billing.market import Market
from policies.perfect.meter import MeterVariables
from policies.perfect.program import Program, Term
from policies.series import Feeds


class EnergyTerms:
    def __init__(self, program: Program, meter: MeterVariables, feeds: Feeds) -> None:
        layout, tariff = meter.layout, meter.layout.site.tariff
        self._program, self._meter, self._layout, self._tariff = program, meter, layout, tariff
        self._market = market = Market.of(layout, feeds)
        self._prices = [price.value for price in tariff.prices]
        self._entries, self._netted = len(self._prices) + 1, layout.netted
        # The prices of the first tier, but for net-metered energy, which is priced by its balance.
        self._buy = market.buy + layout.first_tier_buy * ~self._netted
        self._sell = market.sell + layout.sell * (market.export_paid & ~self._netted)
        self._credit: tuple[Ints, Ints] | None = None  # `credit_heirs`, and last period's surplus variables
        self._most_credit_kwh = 0.0

        block = layout.blocks(layout.netting_s)
        bought, sold = _netted_by_block(program, meter, block)
        self.bought, self._sold = bought[block], sold[block]

        # Where selling pays more than buying costs, a linear programme would do both at once.
        buy, sell = marginal_prices(layout, market, None)
        lowest = [min((tier.buy for tier in price.tiers), default=price.first_price) for price in self._prices]
        buy = np.where(self._netted, buy, np.array([*lowest, 0.0])[layout.entry] + market.buy)
        charges = [charge.value for charge in tariff.export_charges]
        free = layout.in_export @ np.array([each.price_per_kwh * bool(each.free_kwh_per_day) for each in charges])
        both = np.unique(block[sell + free > buy])
        program.either(bought[both], sold[both])

    def of(self, stretch: BilledStretch, following: BilledStretch | None) -> list[Term]:
        layout, hours, rows = self._layout, self._layout.hours, stretch.rows
        bought, sold, netted = self.bought[rows], self._sold[rows], self._netted[rows]
        terms: list[Term] = [(hours * self._buy[rows], bought), (-hours * self._sell[rows], sold)]
        billed_kwh: list[Term] = [] if netted.all() else [(hours, bought[~netted])]
        if netted.any():
            billed, cost = self._balance(stretch, following)
            billed_kwh.append((1, billed))
            terms += cost
        terms += self._tiers(stretch, billed_kwh)
        for charge, inside in zip(self._tariff.export_charges, layout.in_export[rows].T, strict=True):
            price_per_kwh = charge.value.price_per_kwh
            if free_kwh := free_export_kwh(charge, stretch):
                terms.append(self._program.excess([(hours, sold[inside])], free_kwh, np.inf, price_per_kwh))
            else:
                terms.append((hours * price_per_kwh, sold[inside]))
        # No plan changes what the baselines of events earn, but it counts towards a minimum charge.
        if credit := sum(hours * each.baseline_kw * float(each.per_kwh[rows].sum()) for each in self._market.events):
            terms.append((-credit, self._program.variables(1, 1, 1)))
        return terms

    def _balance(self, stretch: BilledStretch, following: BilledStretch | None) -> tuple[Ints, list[Term]]:
        """Net metering: the kWh that are billed under each entry, and their cost in the first tier less any sale."""
        program, layout, meter = self._program, self._layout, self._meter
        rows = stretch.rows.start + np.flatnonzero(self._netted[stretch.rows])
        entry, own = layout.entry[rows], np.arange(self._entries)
        self._most_credit_kwh += layout.hours * float(np.maximum(-meter.low_kw[rows], 0).sum())
        most_kwh = layout.hours * np.bincount(entry, np.maximum(meter.high_kw[rows], 0), self._entries)
        billed, surplus = (program.variables(self._entries, high=most) for most in (most_kwh, self._most_credit_kwh))
        carried = [] if self._credit is None else [(self._credit[0], -1, self._credit[1])]
        flows = (entry, layout.hours, meter.imported[rows]), (entry, -layout.hours, meter.exported[rows])
        balance = *flows, (own, -1, billed), (own, 1, surplus), *carried
        program.rows(self._entries, *balance, low=0, high=0)
        program.either(billed, surplus)
        heirs = credit_heirs(layout, stretch, following)
        self._credit = None if heirs is None else (heirs, surplus)
        prices = [*(price.first_price for price in self._prices), 0.0]
        sold = [(-surplus_prices(layout, stretch), surplus)] if heirs is None else []
        return billed, [(prices, billed), *sold]

    def _tiers(self, stretch: BilledStretch, total_kwh: list[Term]) -> list[Term]:
        """What the tiers after the first add."""
        if not any(price.tiers for price in self._prices):
            return []
        program, meter, layout, rows = self._program, self._meter, self._layout, stretch.rows
        weights = np.bincount(layout.entry[rows], np.maximum(meter.idle_kw[rows], 1e-9), self._entries)
        peak_kw = max(float(demand_kw(layout, meter.idle_kw)[rows].max()), 0.0)
        changes: dict[tuple[float, float], float] = {}
        for price, share in zip(self._prices, (weights / weights.sum()).tolist(), strict=False):
            for bend in price.bends(stretch.period.days, peak_kw) if share else ():
                key = bend.edge_kwh, bend.kwh_per_kw
                changes[key] = changes.get(key, 0.0) + share * bend.change
        peak = program.variables(1, high=meter.most_kw)
        if any(kwh_per_kw for _, kwh_per_kw in changes):
            meter.cap(program, rows, peak)
        most_kwh, terms = layout.hours * float(np.maximum(meter.high_kw[rows], 0).sum()), []
        for (edge_kwh, kwh_per_kw), change in changes.items():
            if kwh_per_kw and change < 0:
                most = max(most_kwh, kwh_per_kw * meter.most_kw)
                terms.append(program.excess([*total_kwh, (-kwh_per_kw, peak)], 0.0, most, change))
            else:
                terms.append(program.excess(total_kwh, edge_kwh, max(most_kwh, edge_kwh), change))
        return terms


def _netted_by_block(program: Program, meter: MeterVariables, block: Ints) -> tuple[Ints, Ints]:
    """The mean power that is bought, and that is sold, in each block of epochs over which the meter nets them."""
    sizes = np.bincount(block)
    if len(sizes) == len(block):
        return meter.imported, meter.exported
    bought = program.variables(len(sizes), high=np.maximum(np.bincount(block, meter.high_kw) / sizes, 0))
    sold = program.variables(len(sizes), high=np.maximum(-np.bincount(block, meter.low_kw) / sizes, 0))
    own, flows = np.arange(len(sizes)), ((block, 1, meter.imported), (block, -1, meter.exported))
    program.rows(len(sizes), *flows, (own, -sizes, bought), (own, sizes, sold), low=0, high=0)
    return bought, sold
