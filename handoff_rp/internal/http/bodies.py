"""A body is read whole or refused. One that was taken as empty, or cut short, would lose its ``code_challenge``."""

from io import BytesIO
from typing import Any

from django.core.exceptions import SuspiciousOperation
from django.http import HttpRequest, RawPostDataException, UnreadablePostError

from handoff_rp.errors import Refusal
from handoff_rp.internal.host import server_requests

MAX_BODY = 256 * 1024


def measure(environ: dict[str, Any] | None = None, **kwargs: Any) -> None:
    """A receiver of ``request_started``: read a body that came with no length, and give it one.

    Under WSGI, Django reads as many bytes as Content-Length says, and so none of a chunked body. To refuse them all
    would turn away ordinary clients: requests sends an empty form in chunks. Only some servers, such as gunicorn,
    promise that their stream ends with the body. With any other this read could wait for ever.
    """
    if not environ or environ.get("REQUEST_METHOD") != "POST" or environ.get("CONTENT_LENGTH"):
        return
    if not environ.get("wsgi.input_terminated") or not server_requests.is_our_path(environ.get("PATH_INFO", "")):
        return
    data = b""
    try:
        while len(data) <= MAX_BODY and (more := environ["wsgi.input"].read(MAX_BODY + 1 - len(data))):
            data += more
        length = len(data)
    except Exception:  # each server has errors of its own for a broken chunk
        length = len(data) + 1
    # Of a body that is broken or too large nothing is passed on. Its length stays, by which it is refused.
    environ["wsgi.input"] = BytesIO(data if length == len(data) <= MAX_BODY else b"")
    environ["CONTENT_LENGTH"] = str(length)
    environ.pop("HTTP_TRANSFER_ENCODING", None)


def check_headers(request: HttpRequest) -> None:
    """Refuse a body that Django would misread, without reading it."""
    if request.META.get("HTTP_CONTENT_ENCODING", "").strip().lower() not in ("", "identity"):
        reason = "the body must have no Content-Encoding"
        raise Refusal("invalid_request", reason, 415, {"Accept-Encoding": "identity"})  # RFC 9110 section 12.5.3
    is_wsgi = "wsgi.input" in request.META and not hasattr(request, "scope")
    if not _declared_length(request) and is_wsgi and (_is_chunked(request) or _has_more(request)):
        raise _length_required()


def body(request: HttpRequest) -> bytes:
    check_headers(request)
    declared = _declared_length(request)
    try:
        if declared > MAX_BODY or len(request.body) > MAX_BODY:
            raise _too_large()
    except SuspiciousOperation:
        raise _too_large() from None
    except RawPostDataException:
        raise Refusal("invalid_request", "the body cannot be read: a middleware has consumed it") from None
    except (ValueError, UnreadablePostError):
        raise Refusal("invalid_request", "the body cannot be read") from None
    if len(request.body) < declared:
        reason = "the body is shorter than its Content-Length: it was cut off, or a middleware has consumed it"
        raise Refusal("invalid_request", reason)
    if _is_chunked(request) and _has_more(request):  # it had both headers, and the length was the wrong one
        raise _length_required()
    return request.body


def _declared_length(request: HttpRequest) -> int:
    """Django takes a length that it cannot read as zero."""
    text = str(request.META.get("CONTENT_LENGTH") or "0").strip()
    if not (text.isascii() and text.isdigit() and len(text) <= 100):
        raise Refusal("invalid_request", "Content-Length must be one number of bytes")
    return int(text)


def _is_chunked(request: HttpRequest) -> bool:
    return request.META.get("HTTP_TRANSFER_ENCODING", "").lower() not in ("", "identity")


def _has_more(request: HttpRequest) -> bool:
    """Is there more than Django reads? HTTP/2 can send a body with neither a length nor chunks."""
    try:
        return bool(request.META.get("wsgi.input_terminated") and request.META["wsgi.input"].read(1))
    except (OSError, ValueError):
        return True


def _too_large() -> Refusal:
    return Refusal("invalid_request", f"the body is larger than {MAX_BODY // 1024} KB", 413)


def _length_required() -> Refusal:
    return Refusal("invalid_request", "the body needs a Content-Length: this server cannot read it in chunks", 411)
