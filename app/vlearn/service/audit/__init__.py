"""Derive every stored decision again, by the code that made it, and name all that differs."""

from vlearn.service.audit.findings import Audit, Difference
from vlearn.service.audit.run import audit, audit_all

__all__ = ["Audit", "Difference", "audit", "audit_all"]
