"""Reads a request body completely, or rejects the request.

Django treats some bodies as empty, and truncates others, so parameters can be lost without an error. That is dangerous
for ``code_challenge``, which ties a handoff code to one browser. If that parameter were lost, the partner would
unknowingly get a code that any browser could redeem.
"""

from io import BytesIO
from typing import Any

from django.core.exceptions import SuspiciousOperation
from django.http import HttpRequest, RawPostDataException, UnreadablePostError

from handoff_rp.errors import Refusal
from handoff_rp.internal.host.server_requests import is_our_path

MAX_BODY = 256 * 1024


def measure_chunked_body(environ: dict[str, Any]) -> None:
    """Buffer a POST body that was sent to one of our routes without a Content-Length, and set that header.

    Under WSGI, Django reads only as many bytes as Content-Length says, so it sees a chunked body as empty. Rejecting
    chunked bodies would break ordinary clients: the ``requests`` library sends an empty form in chunks.
    """
    if environ.get("CONTENT_LENGTH"):
        return
    # Only some servers, such as gunicorn, guarantee that ``wsgi.input`` ends where the body ends. On other servers,
    # reading to the end could block forever.
    if not environ.get("wsgi.input_terminated") or not is_our_path(environ.get("PATH_INFO", "")):
        return
    data, is_whole = _read_to_end(environ["wsgi.input"])
    if is_whole and len(data) <= MAX_BODY:
        environ["wsgi.input"] = BytesIO(data)
    else:
        # The body is malformed or too large, so we replace it with an empty body. We still set a nonzero
        # Content-Length. The ``body`` function in this module rejects a body that is shorter than its Content-Length,
        # so the request will be refused.
        environ["wsgi.input"] = BytesIO()
    environ["CONTENT_LENGTH"] = str(len(data) if is_whole else len(data) + 1)
    environ.pop("HTTP_TRANSFER_ENCODING", None)


def _read_to_end(stream: Any) -> tuple[bytes, bool]:
    """Read a request body from the stream. Return the data, and whether reading ended without an error.

    Reading stops one byte past the size limit ``MAX_BODY``, so that the caller can tell that a body is too large.
    """
    data = b""
    try:
        while len(data) <= MAX_BODY:
            chunk = stream.read(MAX_BODY + 1 - len(data))
            if not chunk:
                break
            data += chunk
    except Exception:
        # WSGI servers have no common exception class for a malformed chunk, so we catch everything.
        return data, False
    return data, True


def check_headers(request: HttpRequest) -> None:
    """Raise a Refusal if the headers show that Django would misread the body."""
    encoding = request.META.get("HTTP_CONTENT_ENCODING", "").strip().lower()
    if encoding not in ("", "identity"):
        reason = "the body must have no Content-Encoding"
        # A 415 response lists the encodings that we support in Accept-Encoding (RFC 9110 section 12.5.3).
        raise Refusal("invalid_request", reason, 415, {"Accept-Encoding": "identity"})
    is_wsgi = "wsgi.input" in request.META and not hasattr(request, "scope")
    if _declared_length(request) or not is_wsgi:
        return
    if _is_chunked(request) or _has_unread_bytes(request):
        raise _length_required()


def body(request: HttpRequest) -> bytes:
    """Return the whole request body, or raise a Refusal if it is too large, truncated or unreadable."""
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
        # The request was chunked but also had a Content-Length, which was smaller than the real body.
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
    """Return the request's Content-Length, or 0 if the header is missing.

    Raise a Refusal if the value is malformed, because Django would treat it as 0.
    """
    text = str(request.META.get("CONTENT_LENGTH") or "0").strip()
    is_number = text.isascii() and text.isdigit() and len(text) <= 100
    if not is_number:
        raise Refusal("invalid_request", "Content-Length must be one number of bytes")
    return int(text)


def _is_chunked(request: HttpRequest) -> bool:
    return request.META.get("HTTP_TRANSFER_ENCODING", "").lower() not in ("", "identity")


def _has_unread_bytes(request: HttpRequest) -> bool:
    """Return whether the WSGI input stream still holds body bytes beyond those that Django reads.

    The headers do not always show this, because an HTTP/2 body needs neither Content-Length nor chunked encoding.
    """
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
