"""Reading a request's body whole, or refusing it.

Django takes some bodies as empty, and cuts others short. A partner's ``code_challenge`` could go missing that way, and
the partner would get a code that is bound to no browser without ever knowing.
"""

from io import BytesIO
from typing import Any

from django.core.exceptions import SuspiciousOperation
from django.http import HttpRequest, RawPostDataException, UnreadablePostError

from handoff_rp.errors import Refusal
from handoff_rp.internal.host.server_requests import is_our_path

MAX_BODY = 256 * 1024


def measure_chunked_body(environ: dict[str, Any]) -> None:
    """Read a body that came to one of our routes without a Content-Length, and give it one.

    Under WSGI, Django reads as many bytes as Content-Length says, and so nothing of a chunked body. Refusing such
    bodies would turn away ordinary clients: requests sends an empty form in chunks.
    """
    if environ.get("REQUEST_METHOD") != "POST" or environ.get("CONTENT_LENGTH"):
        return
    # Only some servers, such as gunicorn, promise that their stream ends with the body. Others could block for ever.
    if not environ.get("wsgi.input_terminated") or not is_our_path(environ.get("PATH_INFO", "")):
        return
    data, is_whole = _read_to_end(environ["wsgi.input"])
    if is_whole and len(data) <= MAX_BODY:
        environ["wsgi.input"] = BytesIO(data)
    else:
        # Nothing of a broken or oversized body is passed on. ``body`` will refuse it by the length that we set below.
        environ["wsgi.input"] = BytesIO()
    environ["CONTENT_LENGTH"] = str(len(data) if is_whole else len(data) + 1)
    environ.pop("HTTP_TRANSFER_ENCODING", None)


def _read_to_end(stream: Any) -> tuple[bytes, bool]:
    """Return up to one byte more than MAX_BODY from the stream, and whether it was read without an error."""
    data = b""
    try:
        while len(data) <= MAX_BODY:
            chunk = stream.read(MAX_BODY + 1 - len(data))
            if not chunk:
                break
            data += chunk
    except Exception:
        # Each server raises its own exceptions for a broken chunk.
        return data, False
    return data, True


def check_headers(request: HttpRequest) -> None:
    """Raise a Refusal if the headers show that Django would misread the body."""
    encoding = request.META.get("HTTP_CONTENT_ENCODING", "").strip().lower()
    if encoding not in ("", "identity"):
        reason = "the body must have no Content-Encoding"
        raise Refusal("invalid_request", reason, 415, {"Accept-Encoding": "identity"})  # RFC 9110 section 12.5.3
    is_wsgi = "wsgi.input" in request.META and not hasattr(request, "scope")
    if _declared_length(request) or not is_wsgi:
        return
    if _is_chunked(request) or _has_unread_bytes(request):
        raise _length_required()


def body(request: HttpRequest) -> bytes:
    """Return the whole body, or raise a Refusal."""
    check_headers(request)
    declared_length = _declared_length(request)
    if declared_length > MAX_BODY:
        raise _too_large()
    data = _djangos_body(request)
    if len(data) > MAX_BODY:
        raise _too_large()
    if len(data) < declared_length:
        reason = "the body is shorter than its Content-Length: it was cut off, or a middleware has consumed it"
        raise Refusal("invalid_request", reason)
    if _is_chunked(request) and _has_unread_bytes(request):
        # The request had both chunks and a Content-Length, and that length was too small.
        raise _length_required()
    return data


def _djangos_body(request: HttpRequest) -> bytes:
    try:
        return request.body
    except SuspiciousOperation:
        raise _too_large() from None
    except RawPostDataException:
        raise Refusal("invalid_request", "the body cannot be read: a middleware has consumed it") from None
    except (ValueError, UnreadablePostError):
        raise Refusal("invalid_request", "the body cannot be read") from None


def _declared_length(request: HttpRequest) -> int:
    """Return the Content-Length, or 0 if there is none. Refuse a malformed one, which Django would take as 0."""
    text = str(request.META.get("CONTENT_LENGTH") or "0").strip()
    is_number = text.isascii() and text.isdigit() and len(text) <= 100
    if not is_number:
        raise Refusal("invalid_request", "Content-Length must be one number of bytes")
    return int(text)


def _is_chunked(request: HttpRequest) -> bool:
    return request.META.get("HTTP_TRANSFER_ENCODING", "").lower() not in ("", "identity")


def _has_unread_bytes(request: HttpRequest) -> bool:
    """Return whether the server has more of the body than Django reads. HTTP/2 needs neither a length nor chunks."""
    if not request.META.get("wsgi.input_terminated"):
        return False
    try:
        return bool(request.META["wsgi.input"].read(1))
    except (OSError, ValueError):
        return True


def _too_large() -> Refusal:
    return Refusal("invalid_request", f"the body is larger than {MAX_BODY // 1024} KB", 413)


def _length_required() -> Refusal:
    return Refusal("invalid_request", "the body needs a Content-Length: this server cannot read it in chunks", 411)
