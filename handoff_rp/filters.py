"""This module provides ``TenantFilter``, a DRF filter backend. It limits a queryset to the current tenant's rows."""

from typing import Any

from django.core.exceptions import ValidationError
from django.db import connections
from django.db.models import CharField, Func, QuerySet, TextField
from rest_framework.filters import BaseFilterBackend
from rest_framework.request import Request

from handoff_rp.internal.host import queries
from handoff_rp.internal.site_api import handoff_in

__all__ = ["TenantFilter"]


class TenantFilter(BaseFilterBackend):
    """Filters a queryset to the rows of the tenant in ``request.handoff``. A request with no handoff gets no rows.

    Set ``tenant_field`` on the view to the field or lookup that holds the tenant id. It defaults to ``tenant_id``.
    """

    def filter_queryset(self, request: Request, queryset: QuerySet[Any], view: Any) -> QuerySet[Any]:
        tenant = handoff_in(request).tenant_id
        if not tenant:
            return queryset.none()
        return _of_tenant(queryset, getattr(view, "tenant_field", "tenant_id"), tenant)


def _of_tenant(rows: QuerySet[Any], field: str, tenant: str) -> QuerySet[Any]:
    try:
        rows = rows.filter(**{field: tenant})
    except (ValueError, ValidationError):
        # The model's tenant field is numeric or a UUID, and the tenant id cannot be converted to that type, so no row
        # can match.
        return rows.none()
    if connections[rows.db].vendor != "mysql":
        return rows
    if not isinstance(queries.field_of(rows, field), CharField | TextField):
        return rows
    # MySQL and MariaDB treat "acme", "Acme" and "acme " as equal, so on those databases we also compare the tenant id
    # byte for byte.
    exact = Func(field, template="HEX(CONVERT(%(expressions)s USING utf8mb4))", output_field=CharField())
    rows = rows.alias(handoff_tenant=exact)
    return rows.filter(handoff_tenant=tenant.encode().hex().upper())
