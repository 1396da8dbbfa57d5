"""The registration of this package's admin pages, on Django's default admin site and on a site's own."""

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
# A new admin page of the core app must be in one of these modules, or ``register`` will not find it.
_CORE_MODULES = ("clients", "identities", "providers", "records", "sessions")


def register(site: admin.AdminSite, base: type[ModelAdmin] = ModelAdmin) -> None:
    """Register all of this package's admin pages on ``site``, each as a subclass of ``base``.

    They replace any pages that ``site`` already has for the same models.
    """
    for module in _modules_with_pages():
        for value in vars(module).values():
            if isinstance(value, type) and issubclass(value, BaseAdmin) and value.page_model:
                _register_page(site, value.page_model, value, base)


def page_for(model: type[Model]) -> Callable[[_Page], _Page]:
    """Return a class decorator that registers a model's admin page on the default site, as ``admin.register`` does.

    The decorator also notes the model on the class, so that ``register`` can put the page on other admin sites.
    """

    def decorate(page: _Page) -> _Page:
        page.page_model = model
        _register_page(admin.site, model, page, _default_base())
        return page

    return decorate


def _modules_with_pages() -> Iterator[ModuleType]:
    """Import and yield the admin modules of the core app, and of each of our optional apps that is installed.

    A site may call ``register`` from an admin.py that Django loads before those of our optional apps. So we cannot
    count on Django to have imported them.
    """
    for name in _CORE_MODULES:
        yield import_module(f"handoff_rp.admin.{name}")
    for app in apps.get_app_configs():
        if app.name.startswith("handoff_rp.") and module_has_submodule(app.module, "admin"):
            yield import_module(f"{app.name}.admin")


def _default_base() -> type[ModelAdmin]:
    """Return the ModelAdmin class that our pages need as a base on the default admin site.

    The theme Unfold replaces the default site, and its lists can run an action only with Unfold's own ModelAdmin.
    """
    if apps.is_installed("unfold") and isinstance(admin.site, import_string("unfold.sites.UnfoldAdminSite")):
        unfold_base: type[ModelAdmin] = import_string("unfold.admin.ModelAdmin")
        return unfold_base
    return ModelAdmin


def _register_page(site: admin.AdminSite, model: type[Model], page: type[BaseAdmin], base: type[ModelAdmin]) -> None:
    """Register a subclass of both ``page`` and ``base`` for the model, in place of any page that the site has."""
    if site.is_registered(model):
        site.unregister(model)
    # Our admin class comes before the theme's among the bases, so that no theme can override our permission checks.
    themed_page = type(page.__name__, (page, base), {"__module__": page.__module__})
    site.register(model, themed_page)
