{% load i18n %}{% if restart_url %}<a id="way-on" class="button primary" href="{{ restart_url }}">{% if has_ended %}{% translate "Sign in again" %}{% else %}{% translate "Try again" %}{% endif %}</a>
{% elif way_on %}<a id="way-on" class="button" href="{{ way_on.url }}"{% if way_on.target %} target="{{ way_on.target }}"{% endif %}>{{ way_on.label }}</a>
{% elif not is_final %}<p id="way-on">{% translate "Reload the page to sign in again." %}</p>{% endif %}
