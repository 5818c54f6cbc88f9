"""Study health, for people and for Prometheus."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import get_args

from fastapi import Response
from prometheus_client import Metric, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from vlearn.api.guard import guarded
from vlearn.api.parameters import STUDY, Name, TheCaller, TheService
from vlearn.messages import Fit
from vlearn.service.access import Access
from vlearn.service.monitoring import health
from vlearn.service.monitoring.alerts import Kind
from vlearn.service.monitoring.health import Health

router = guarded(Access.CLINICIAN)
metrics = guarded(Access.METRICS, prefix="")

_GAUGES = {
    "patients": ("patients", "Active patients"),
    "silent_patients": ("silent_patients", "Active patients who have gone silent"),
    "decisions": ("decisions", "Stored decisions"),
    "refused_requests": ("refused_requests", "Requests of apps refused in the last 24 hours"),
    "policy_version": ("version", "The policy version that serves; 0 before the first"),
    "paused": ("paused", "1 while the study is paused"),
    "last_decision_timestamp_seconds": ("last_decision_at", "The latest decision; 0 if none"),
    "last_fit_timestamp_seconds": ("last_fit_at", "When a fit last ended; 0 if none has"),
}


@router.get(STUDY + "/health")
def read_health(service: TheService, study: Name) -> Health:
    """The alerts that stand now, and the study's figures."""
    return health.check(service, study)


@metrics.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def read_metrics(service: TheService, caller: TheCaller) -> Response:
    """The health of each study that the token reaches, for Prometheus."""
    text = generate_latest(_Gauges(health.check_all(service, caller.study)))
    return Response(text, media_type="text/plain; version=0.0.4")


@dataclass
class _Gauges(Collector):
    """All come from the database, so every process gives the same and a restart loses none."""

    studies: Mapping[str, Health]

    def collect(self) -> Iterator[Metric]:
        for name, (field, meaning) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"vlearn_{name}", meaning, labels=["study"])
            for study, found in self.studies.items():
                value = getattr(found, field) or 0
                gauge.add_metric([study], value.timestamp() if type(value) is datetime else value)
            yield gauge
        alerts = GaugeMetricFamily("vlearn_alerts", "Alerts that stand", labels=["study", "kind"])
        fits = GaugeMetricFamily("vlearn_fits", "Fits by status", labels=["study", "status"])
        for study, found in self.studies.items():
            for kind in get_args(Kind):
                alerts.add_metric([study, kind], sum(one.kind == kind for one in found.alerts))
            for status in get_args(Fit.model_fields["status"].annotation):
                fits.add_metric([study, status], found.fits.get(status, 0))
        yield from (alerts, fits)
