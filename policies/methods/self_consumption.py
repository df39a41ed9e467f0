"""Store surplus PV and spend it on the load: what most inverters do when left alone."""

from policies.directive import Directive
from policies.policy import Method, Observation, Policy, Trained


class SelfConsumption(Policy):
    def decide(self, seen: Observation) -> Directive:
        return Directive()


METHOD = Method(
    name="self-consumption",
    summary="Store surplus PV and spend it on the load, whatever the tariff",
    retrain="never",
    train=lambda request: Trained("self-consumption", request.now_s, None),
    load=lambda site, trained: SelfConsumption(),
)
