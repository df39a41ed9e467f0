"""A stand-in for the paper's Queensland community in January, whose meter data is private."""

from datetime import date

import numpy as np

from policies.arrays import Floats
from policies.demand.day_types import AS_ITS_WEEKDAY
from policies.demand.periodic import PeriodicModel
from policies.site import Site

FIRST_DAY = date(2017, 1, 1)
SITE = Site.model_validate(  # Table I, which states no losses
    {
        "timezone": "Australia/Brisbane",
        "epoch_minutes": 30,
        "battery": {
            "capacity_kwh": 240,
            "max_charge_kw": 40,
            "max_discharge_kw": 40,
            "min_soc": 0.15,
            "max_soc": 0.9,
            "wear_cost_per_kwh": 0.02,  # printed for each kW, but the text's $7 a full cycle makes it a kWh
        },
        "tariff": {"currency": "AUD", "energy": [{"buy": 0.14961}], "demand": [{"price_per_kw": 22.463}]},
    }
)
MEAN_KW = 35.1  # what Table III's energy cost implies

_HOURS = np.arange(48) / 2 + 0.25
_PERSISTENCE = 0.9


def demand_model() -> PeriodicModel:
    """A PAR(1) shaped as the text describes: a broad evening peak, and the most variance just after noon.

    Its constants were set by the uncontrolled row of Table III alone.
    """

    def bump(centre_hour: float, width_hours: float) -> Floats:
        return np.exp(-0.5 * (((_HOURS - centre_hour + 12) % 24 - 12) / width_hours) ** 2)

    shape_kw = 27 * bump(19, 2.2) - 12 * bump(11, 2.2)
    mean_kw = MEAN_KW + shape_kw - shape_kw.mean()
    deviation_kw = 1.7 + 6.4 * bump(13.5, 3.2) + 1.3 * bump(18.5, 2.0)
    before_kw = np.roll(mean_kw, 1)
    lags, all_alike = np.full((48, 1), _PERSISTENCE), np.array([0] * 7 + [AS_ITS_WEEKDAY])
    constant_kw = mean_kw - _PERSISTENCE * before_kw
    return PeriodicModel(all_alike, lags, constant_kw, deviation_kw, before_kw[:, None], np.zeros(48))
