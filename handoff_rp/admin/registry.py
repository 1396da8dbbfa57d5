"""Registration of this package's ModelAdmins, on Django's default admin site or on a custom AdminSite."""

from collections.abc import Callable, Iterator
from importlib import import_module
from types import ModuleType
from typing import TypeVar

from django.apps import apps
from django.contrib import admin
from django.db.models import Model
from django.utils.module_loading import import_string, module_has_submodule

from handoff_rp.admin.base import BaseAdmin, ModelAdmin

_Page = TypeVar("_Page", bound=type[BaseAdmin])
# These are the modules of ``handoff_rp.admin`` that define ModelAdmins. List any new such module here, or the
# ``register`` function will not find its ModelAdmins.
_CORE_MODULES = ("clients", "identities", "providers", "records", "sessions")


def register(site: admin.AdminSite, base: type[ModelAdmin] = ModelAdmin) -> None:
    """Register all of this package's ModelAdmins on an admin site, replacing any that it has for the same models.

    Each ModelAdmin also inherits from ``base``. For example, pass an admin theme's ModelAdmin class as ``base``.
    """
    for module in _modules_with_pages():
        for value in vars(module).values():
            if isinstance(value, type) and issubclass(value, BaseAdmin) and value.page_model:
                _register_page(site, value.page_model, value, base)


def page_for(model: type[Model]) -> Callable[[_Page], _Page]:
    """Return a class decorator that registers a ModelAdmin on the default admin site, as ``admin.register`` does.

    The decorator also stores the model in the ModelAdmin's ``page_model`` attribute, so that the same ModelAdmin can
    later be registered on a custom admin site.
    """

    def decorate(page: _Page) -> _Page:
        page.page_model = model
        _register_page(admin.site, model, page, _default_base())
        return page

    return decorate


def _modules_with_pages() -> Iterator[ModuleType]:
    """Import and yield each module of this package that defines ModelAdmins.

    That includes the admin module of each installed app under ``handoff_rp.contrib``. A site may call ``register`` from
    its own admin.py before Django has imported those modules, so we import them ourselves.
    """
    for name in _CORE_MODULES:
        yield import_module(f"handoff_rp.admin.{name}")
    for app in apps.get_app_configs():
        if app.name.startswith("handoff_rp.") and module_has_submodule(app.module, "admin"):
            yield import_module(f"{app.name}.admin")


def _default_base() -> type[ModelAdmin]:
    """Return the base class that our ModelAdmins need on the default admin site.

    The admin theme django-unfold replaces Django's default admin site with its own. On the theme's site, admin actions
    work only in subclasses of the theme's ModelAdmin, so we return that class if the theme is in use.
    """
    if apps.is_installed("unfold") and isinstance(admin.site, import_string("unfold.sites.UnfoldAdminSite")):
        unfold_base: type[ModelAdmin] = import_string("unfold.admin.ModelAdmin")
        return unfold_base
    return ModelAdmin


def _register_page(site: admin.AdminSite, model: type[Model], page: type[BaseAdmin], base: type[ModelAdmin]) -> None:
    """Register the ModelAdmin class ``page`` for a model, with ``base`` as an extra base class.

    If the admin site already has a ModelAdmin for that model, replace it.
    """
    if site.is_registered(model):
        site.unregister(model)
    # ``page`` is our ModelAdmin, and ``base`` may be an admin theme's ModelAdmin. We list ``page`` first, so that the
    # theme cannot override our permission checks.
    themed_page = type(page.__name__, (page, base), {"__module__": page.__module__})
    site.register(model, themed_page)
