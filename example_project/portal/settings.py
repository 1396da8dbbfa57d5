"""The portal does not install handoff_rp as an app, and has no database."""

from example_project import local

SECRET_KEY = local.secret("portal-secret-key")
DEBUG = True
ALLOWED_HOSTS = ["localhost", "127.0.0.1"]
ROOT_URLCONF = "example_project.portal.urls"
TIME_ZONE = "UTC"

INSTALLED_APPS = ["django.contrib.staticfiles", "example_project.portal"]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "example_project.portal.middleware.one_host",
    "example_project.portal.middleware.name_the_browser",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "example_project.portal.views.ShowHandoffErrors",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [local.PROJECT_DIR / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.messages.context_processors.messages",
                "example_project.portal.sign_outs.context",
            ]
        },
    }
]
STATIC_URL = "static/"
STATICFILES_DIRS = [local.PROJECT_DIR / "static"]

# The session holds access tokens, so it stays on the server.
SESSION_ENGINE = "django.contrib.sessions.backends.cache"
# Cookies ignore the port, and Reports also answers at 127.0.0.1.
SESSION_COOKIE_NAME = "portal_session"
CSRF_COOKIE_NAME = "portal_csrf"
CSRF_FAILURE_VIEW = "example_project.portal.views.out_of_date"
