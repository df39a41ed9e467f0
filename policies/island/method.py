"""Makes a `Method` of each islanded solver, without importing one."""

from policies.island.policy import TablePolicy
from policies.policy import Method, Trained, TrainingRequest


def island_method(name: str, summary: str) -> Method:
    def train(request: TrainingRequest) -> Trained:
        from policies.island import training

        return training.train(name, request)

    return Method(name, summary, "never" if name == "genset-myopic" else "nightly", train, TablePolicy, serves="island")
