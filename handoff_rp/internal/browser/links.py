"""What our pages need to know of a provider: who may frame them, and where a person signs in again."""

from django.http import HttpRequest
from django.urls import reverse

from handoff_rp.internal.browser import frame_cookie, frames, signing_in
from handoff_rp.internal.trust import registry
from handoff_rp.models import Provider


def named_provider(request: HttpRequest) -> Provider | None:
    return registry.find_provider(request.GET.get("provider", ""))


def sessions_provider(request: HttpRequest) -> Provider | None:
    record = signing_in.last_record(request)
    return registry.find_provider(record.provider) if record else None


def frames_provider(request: HttpRequest) -> Provider | None:
    """The provider of the last session in this frame."""
    remembered = frame_cookie.read(request) if frames.is_framed(request) else None
    return registry.find_provider(remembered.record.provider) if remembered else None


def ancestors(provider: Provider | None) -> str:
    return " ".join(provider.frame_ancestors) if provider else ""


def url(route: str, provider: Provider | None) -> str:
    return reverse(f"handoff_rp:{route}", query={"provider": provider.slug} if provider else None)


def restart_url(provider: Provider | None) -> str:
    return url("start", provider) if provider and provider.launch_url else ""
