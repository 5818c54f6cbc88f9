"""OpenAPI documents: the whole service's, and one study's for its apps."""

from vlearn.api.openapi.of_service import finish
from vlearn.api.openapi.of_study import narrow

__all__ = ["finish", "narrow"]
