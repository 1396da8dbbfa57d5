"""An ordinary site, and one visitor's way through it. It prints what the visitor saw, and each query, as JSON.

    python -m tests.site.ordinary FOLDER with|without wsgi|asgi SESSION_ENGINE

The clock stands still and Django's random strings are seeded, so two runs can be compared byte for byte.
"""

import asyncio
import io
import json
import random
import re
import secrets
import sys
from http.cookies import SimpleCookie
from urllib.parse import urlencode

import django
import time_machine
from asgiref.testing import ApplicationCommunicator
from django.conf import settings
from django.db.backends.signals import connection_created

HOST = "site.example"
queries = []


def configure(folder, with_app, engine):
    ours = {"apps": ["handoff_rp"], "middleware": ["handoff_rp.middleware.HandoffMiddleware"]}
    ours["backends"] = ["handoff_rp.backends.HandoffBackend"]
    added = ours if with_app else dict.fromkeys(ours, ())
    contrib = ("admin", "auth", "contenttypes", "sessions", "messages")
    processors = ["django.template.context_processors.request", "django.contrib.auth.context_processors.auth"]
    settings.configure(
        SECRET_KEY="for-tests-only-" + "x" * 40,
        ALLOWED_HOSTS=[HOST],
        ROOT_URLCONF="tests.site.ordinary_urls",
        INSTALLED_APPS=[*(f"django.contrib.{app}" for app in contrib), *added["apps"]],
        MIDDLEWARE=[
            f"{__name__}.tell_types",
            "django.middleware.security.SecurityMiddleware",
            "django.contrib.sessions.middleware.SessionMiddleware",
            "django.middleware.http.ConditionalGetMiddleware",
            "django.middleware.common.CommonMiddleware",
            "django.middleware.csrf.CsrfViewMiddleware",
            "django.contrib.auth.middleware.AuthenticationMiddleware",
            "django.contrib.messages.middleware.MessageMiddleware",
            "django.middleware.clickjacking.XFrameOptionsMiddleware",
            *added["middleware"],
        ],
        AUTHENTICATION_BACKENDS=["django.contrib.auth.backends.ModelBackend", *added["backends"]],
        TEMPLATES=[
            {
                "BACKEND": "django.template.backends.django.DjangoTemplates",
                "APP_DIRS": True,
                "OPTIONS": {"context_processors": processors},
            }
        ],
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{folder}/{with_app}.sqlite3"}},
        SESSION_ENGINE=f"django.contrib.sessions.backends.{engine}",
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
        STATIC_URL="/static/",
        LOGIN_URL="/login/",
        LOGGING_CONFIG=None,
        HANDOFF_RP={"ISSUER": f"https://{HOST}"},
    )
    django.setup()


def tell_types(get_response):
    """Show in a header whether anyone has swapped the class of the request, or the response's cookies or headers."""

    def describe(request, response):
        parts = (request, response.cookies, response.headers)
        response["X-Types"] = " ".join(f"{type(part).__name__}/{len(type(part).__mro__)}" for part in parts)
        return response

    async def async_middleware(request):
        return describe(request, await get_response(request))

    if asyncio.iscoroutinefunction(get_response):
        return async_middleware
    return lambda request: describe(request, get_response(request))


tell_types.sync_capable = tell_types.async_capable = True


def note_query(execute, sql, parameters, many, context):
    queries.append(re.sub(r'"s\d+_x\d+"', "a_savepoint", sql))
    return execute(sql, parameters, many, context)


def watch(connection, **kwargs):
    if note_query not in connection.execute_wrappers:
        connection.execute_wrappers.append(note_query)


def through_wsgi(application, method, url, headers, body):
    path, _, query = url.partition("?")
    environ = {f"HTTP_{name.upper().replace('-', '_')}": value for name, value in headers.items()}
    environ |= {"REQUEST_METHOD": method, "PATH_INFO": path, "QUERY_STRING": query, "wsgi.url_scheme": "https"}
    environ |= {"SERVER_NAME": HOST, "SERVER_PORT": "443", "wsgi.input": io.BytesIO(body)}
    environ |= {"CONTENT_LENGTH": environ.pop("HTTP_CONTENT_LENGTH"), "CONTENT_TYPE": environ.pop("HTTP_CONTENT_TYPE")}
    started = []
    response = application(environ, lambda *arguments: started.extend(arguments))
    content = b"".join(response)
    response.close()
    return int(started[0][:3]), [(name, value.strip()) for name, value in started[1]], content


def through_asgi(application, method, url, headers, body):
    path, _, query = url.partition("?")
    scope = {"type": "http", "scheme": "https", "method": method, "path": path, "query_string": query.encode()}
    scope["headers"] = [(name.lower().encode(), value.encode()) for name, value in headers.items()]

    async def talk():
        communicator = ApplicationCommunicator(application, scope)
        await communicator.send_input({"type": "http.request", "body": body})
        start, content, message = await communicator.receive_output(60), b"", {"more_body": True}
        while message.get("more_body"):
            message = await communicator.receive_output(60)
            content += message.get("body", b"")
        await communicator.wait(60)
        return start["status"], [(name.decode(), value.decode().strip()) for name, value in start["headers"]], content

    return asyncio.run(talk())


class Visitor:
    def __init__(self, send):
        self.send, self.cookies, self.seen = send, SimpleCookie(), {}

    def request(self, label, url, form=None, **extra_headers):
        secrets.choice = random.Random(label).choice
        headers = {"Host": HOST, "Sec-Fetch-Dest": "document", "Sec-Fetch-Site": "same-origin"}
        headers["Cookie"] = "; ".join(f"{name}={each.coded_value}" for name, each in self.cookies.items() if each.value)
        body = b""
        if form is not None:
            body = urlencode(form | {"csrfmiddlewaretoken": self.cookies["csrftoken"].value}).encode()
            headers["Origin"] = f"https://{HOST}"
        headers |= {"Content-Length": str(len(body)), "Content-Type": "application/x-www-form-urlencoded"}
        headers |= {name.replace("_", "-"): value for name, value in extra_headers.items()}
        queries.clear()
        status, received, content = self.send("GET" if form is None else "POST", url, headers, body)
        for name, value in received:
            if name == "Set-Cookie":
                self.cookies.load(value)
        self.seen[label] = {"status": status, "headers": received, "body": content.decode(), "queries": list(queries)}
        return dict(received)

    def look_around(self, who):
        for name in PAGES:
            self.request(f"{who}: {name}", f"/{name}")
        self.request(f"{who}: cached again", "/cached/")
        self.request(f"{who}: in a frame of the site's own", "/plain/", Sec_Fetch_Dest="iframe")
        self.request(f"{who}: an editor's frame", "/editor/", Sec_Fetch_Dest="iframe")
        self.request(f"{who}: another charset", "/echo/", {"a": "b"}, Content_Type="text/plain; charset=latin-1")
        self.request(f"{who}: another scheme", "/api/", Authorization="Bearer the-sites-own")
        etag = self.request(f"{who}: with an ETag", "/plain/")["ETag"]
        self.request(f"{who}: not modified", "/plain/", If_None_Match=etag, Sec_Fetch_Dest="iframe")


PAGES = [
    *("plain/", "plain", "nowhere/", "broken/", "login/", "user/", "private/", "template/", "cached/", "cookie/"),
    *("streamed/", "async/", "async-user/", "async-session/", "api/", "admin/login/", "count/", "tell/", "told/"),
    "shop/session/handoff/?order=7&code=SUMMER",
]


def main(folder, with_or_without, server, engine):
    configure(folder, with_or_without == "with", engine)
    from django.contrib.auth.models import User
    from django.core.handlers.asgi import ASGIHandler
    from django.core.handlers.wsgi import WSGIHandler
    from django.core.management import call_command
    from django.db import connection

    call_command("migrate", verbosity=0)
    secrets.choice = random.Random(0).choice
    User.objects.create_user("ada", password="her password")
    connection.close()
    connection_created.connect(watch)
    application, through = (ASGIHandler(), through_asgi) if server == "asgi" else (WSGIHandler(), through_wsgi)
    visitor = Visitor(lambda *request: through(application, *request))
    visitor.look_around("anonymous")
    visitor.request("a wrong password", "/login/", {"username": "ada", "password": "another"})
    visitor.request("login", "/login/", {"username": "ada", "password": "her password"})
    visitor.look_around("signed in")
    visitor.request("logout", "/logout/", {})
    visitor.look_around("signed out")
    print(json.dumps(visitor.seen))


if __name__ == "__main__":
    with time_machine.travel(1_800_000_000, tick=False):
        main(*sys.argv[1:])
