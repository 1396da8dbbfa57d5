"""Builds the page that confirms the deletion of a provider or a client, from counts of the rows that would go with it.

Django's own page loads and lists every such row. For a provider with 200,000 identities, that takes over a gigabyte.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from django.contrib.admin import AdminSite
from django.db import models, router
from django.http import HttpRequest
from django.utils.text import capfirst


class Preview:
    """What deleting some rows of one model would delete with them, and what would stop it."""

    def __init__(self, rows: Iterable[models.Model], request: HttpRequest, site: AdminSite) -> None:
        self._rows = list(rows)
        self._request = request
        self._site = site
        self._counts: Counter[str] = Counter()
        self._permissions_needed: set[str] = set()
        self._protected: list[str] = []

    def for_template(self, model: type[models.Model]) -> tuple[list[Any], dict[str, int], set[str], list[str]]:
        """Return the four values that Django's ``ModelAdmin.get_deleted_objects`` must return."""
        options = model._meta
        if not all(self._may_delete(row) for row in self._rows):
            self._permissions_needed.add(str(options.verbose_name))
        self._counts[str(options.verbose_name_plural)] = len(self._rows)
        self._follow(_all_rows(model).filter(pk__in=[row.pk for row in self._rows]), path=[model])
        listed = [f"{capfirst(options.verbose_name)}: {row}" for row in self._rows]
        return listed, dict(self._counts), self._permissions_needed, self._protected

    def _follow(self, rows: models.QuerySet[Any], path: list[type[models.Model]]) -> None:
        """Count the rows that refer to these. ``path`` holds the models that led here, so that a cycle ends."""
        for relation in rows.model._meta.get_fields(include_hidden=True):
            if not isinstance(relation, models.ManyToOneRel) or relation.related_model in path:
                continue
            model: Any = relation.related_model
            referring = _all_rows(model).filter(**{f"{relation.field.name}__in": rows})
            if relation.on_delete is models.CASCADE:
                self._note_cascade(referring, [*path, model])
            elif relation.on_delete in (models.PROTECT, models.RESTRICT) and referring.exists():
                self._protected.append(f"{capfirst(model._meta.verbose_name_plural)}: {referring.count()}")

    def _note_cascade(self, rows: models.QuerySet[Any], path: list[type[models.Model]]) -> None:
        example = rows.first()
        if example is None:
            return
        self._counts[str(example._meta.verbose_name_plural)] += rows.count()
        if not self._may_delete(example):
            self._permissions_needed.add(str(example._meta.verbose_name))
        self._follow(rows, path)

    def _may_delete(self, row: models.Model) -> bool:
        """Return whether the row's ModelAdmin lets the operator delete it. As in Django, a model without one does."""
        if not self._site.is_registered(type(row)):
            return True
        return self._site.get_model_admin(type(row)).has_delete_permission(self._request, row)


def _all_rows(model: type[models.Model]) -> models.QuerySet[Any]:
    return model._base_manager.using(router.db_for_write(model))
