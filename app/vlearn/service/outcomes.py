"""Record what followed a decision, however late."""

from vlearn.errors import InvalidInput, NotFound
from vlearn.messages import Outcome, OutcomeRequest
from vlearn.service.context import Service
from vlearn.storage import decisions
from vlearn.storage.values import dump, load
from vlearn.study.variables import to_numbers


def record(service: Service, study: str, patient: str, key: str, request: OutcomeRequest) -> Outcome:
    """Add to a decision's outcome. A repeat changes nothing; a correction keeps the old value."""
    with service.writing(study, [patient]) as (connection, trial):
        decision = decisions.find(connection, trial.patient(connection, patient).id, key)
        if decision is None:
            raise NotFound(f"the patient has no decision {key!r}; check the key", "key")
        variables = trial.study.outcome
        numbers = to_numbers(variables, request.outcome, "outcome")
        values = {name: variables[name].to_value(number) for name, number in numbers.items()}
        reported = {name: value for name, value in values.items() if value is not None}
        if not reported and request.delivered is None:
            fields = ", ".join([*(f"outcome.{name}" for name in variables), "delivered"])
            raise InvalidInput(f"outcome: is empty; send one or more of {fields}", "outcome")

        before = load(decision.outcome)
        outcome = (before or {}) | reported
        delivered = decision.delivered if request.delivered is None else request.delivered
        if (outcome, delivered) != (before, decision.delivered):
            decisions.set_outcome(connection, decision, dump(outcome), delivered)
    return Outcome(key=key, outcome=outcome, delivered=delivered)
