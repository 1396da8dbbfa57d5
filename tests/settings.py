"""The suite's site. TEST_DATABASE (sqlite, postgresql, mariadb) and TEST_STORE (database, redis) choose its parts."""

import os
import secrets
import tempfile

from tests.support.services import REDIS_URL, database_settings

# Each run has its own databases and Redis keys, so that several can share the servers.
RUN = secrets.token_hex(4)
SECRET_KEY = "for-tests-only-" + "x" * 40
ALLOWED_HOSTS = ["*"]
ROOT_URLCONF = "tests.site.urls"
INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "handoff_rp",
    "handoff_rp.contrib.authorize",
    "handoff_rp.contrib.firstparty",
    "django_otp",
    "django_otp.plugins.otp_totp",
]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "handoff_rp.middleware.HandoffMiddleware",
]
AUTHENTICATION_BACKENDS = ["django.contrib.auth.backends.ModelBackend", "handoff_rp.backends.HandoffBackend"]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
DATABASES = {"default": database_settings(os.environ.get("TEST_DATABASE", "sqlite"), f"handoff_{RUN}")}
if DATABASES["default"]["ENGINE"].endswith("sqlite3"):
    # A file, because threads cannot wait for each other's locks in a database in memory.
    DATABASES["default"]["TEST"] = {"NAME": os.path.join(tempfile.gettempdir(), f"handoff_{RUN}.sqlite3")}
    DATABASES["default"]["OPTIONS"] = {"init_command": "PRAGMA synchronous=OFF", "timeout": 30}
if DATABASES["default"]["ENGINE"].endswith("postgresql"):
    DATABASES["default"]["OPTIONS"] = {"options": "-c synchronous_commit=off"}
CACHES = {
    "default": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"},
    "redis": {
        "BACKEND": "django_redis.cache.RedisCache",
        "LOCATION": REDIS_URL,
        "KEY_PREFIX": f"handoff-test-{RUN}",
        "OPTIONS": {"SOCKET_TIMEOUT": 5, "SOCKET_CONNECT_TIMEOUT": 5},
    },
}
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
# Or a code that is typed across the turn of a 30-second step would shift its device for the rest of a test.
OTP_TOTP_SYNC = False
STATIC_URL = "/static/"
LOGIN_URL = "/login/"
LOGIN_REDIRECT_URL = "/whoami/"
HANDOFF_RP = {"ISSUER": "https://rp.example", "CACHE": "redis" if os.environ.get("TEST_STORE") == "redis" else None}
