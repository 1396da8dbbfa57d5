"""Reports, the relying party. The lines that concern handoff_rp are at the end."""

from example_project import local

SECRET_KEY = local.secret("site-secret-key")
DEBUG = True
ALLOWED_HOSTS = [".localhost", "127.0.0.1"]
ROOT_URLCONF = "example_project.urls"
TIME_ZONE = "UTC"

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "example_project.reports",
]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [local.PROJECT_DIR / "templates"],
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
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": local.DATA_DIR / "site.sqlite3"}}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
STATIC_URL = "static/"
STATICFILES_DIRS = [local.PROJECT_DIR / "static"]
# Django logs each 403 with a traceback, and the demo invites 403s.
LOGGING = {"version": 1, "disable_existing_loggers": False, "loggers": {"django.request": {"level": "ERROR"}}}

INSTALLED_APPS += ["handoff_rp"]
MIDDLEWARE += ["handoff_rp.middleware.HandoffMiddleware"]
AUTHENTICATION_BACKENDS = ["django.contrib.auth.backends.ModelBackend", "handoff_rp.backends.HandoffBackend"]
HANDOFF_RP = {"ISSUER": local.SITE_URL, "ALLOW_INSECURE_LOOPBACK": True, "HANDOFF_ONLY": True}
HANDOFF_RP["ORIGIN_RESOLVER"] = "example_project.reports.hosts.origin_of"
HANDOFF_RP["SYNC_USER"] = "example_project.reports.people.sync_user"
HANDOFF_RP["REMOVE_USER"] = "example_project.reports.people.remove_user"
HANDOFF_RP["DJANGO_PERMS"] = {"reports:approve": ["reports.change_report"]}

# Only for the terminal app, which signs in a user of the site's own.
INSTALLED_APPS += ["handoff_rp.contrib.authorize", "handoff_rp.contrib.firstparty"]
INSTALLED_APPS += ["django_otp", "django_otp.plugins.otp_totp"]
HANDOFF_RP["LOCAL_GRANT"] = "example_project.member.rights"

LOGIN_URL = "sign_in"
LOGIN_REDIRECT_URL = "reports"
REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": [
        "handoff_rp.authentication.AccessTokenAuthentication",
        "rest_framework.authentication.SessionAuthentication",
    ],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
}
