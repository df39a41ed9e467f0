"""Store surplus PV and spend it on the load: what most inverters do when left alone."""

from policies.directive import Directive
from policies.policy import Method, Observation, Policy, Trained
from policies.site import Site
from policies.solvers.reserve_rule import keeping_reserve


class SelfConsumption(Policy):
    def __init__(self, site: Site) -> None:
        self._site = site

    def decide(self, seen: Observation) -> Directive:
        return keeping_reserve(Directive(), self._site, seen)


METHOD = Method(
    name="self-consumption",
    summary="Store surplus PV and spend it on the load, whatever the tariff",
    retrain="never",
    train=lambda request: Trained("self-consumption", request.now_s, None),
    load=lambda site, trained: SelfConsumption(site),
)
