"""A study's prior in the service."""

from tests.harness.trials import create, refit, run_hours
from vlearn.service.audit import audit
from vlearn.service.explain.offers import offer


def test_the_prior_serves_until_a_fit_does_and_the_audit_derives_both(service):
    create(service, actions=["none", "treat", "other"], prior={"other": {"mean": 1, "sd": 0.5}})
    assert offer(service, "simple", None, {"x": 2}).probabilities["other"] > 0.8
    run_hours(service, range(30))
    refit(service)
    assert offer(service, "simple", None, {"x": 2}).probabilities["treat"] > 0.8
    run_hours(service, range(30, 33))
    assert audit(service, "simple").differences == []
