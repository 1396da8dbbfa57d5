"""The DRF filter that keeps each tenant to its own rows."""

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
    """Keeps only the rows of the handoff's tenant. A request without a handoff gets no rows.

    The view's ``tenant_field`` is the lookup that holds our tenant id. Its default is ``tenant_id``.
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
        # The field holds numbers or UUIDs, and this tenant's id is neither.
        return rows.none()
    if connections[rows.db].vendor != "mysql":
        return rows
    if not isinstance(queries.field_of(rows, field), CharField | TextField):
        return rows
    # MySQL and MariaDB would take "acme", "Acme" and "acme " for one tenant, so there we also compare the bytes.
    exact = Func(field, template="HEX(CONVERT(%(expressions)s USING utf8mb4))", output_field=CharField())
    rows = rows.alias(handoff_tenant=exact)
    return rows.filter(handoff_tenant=tenant.encode().hex().upper())
