{% load i18n %}{% if state == "signed_in" %}{% translate "You are signed in" %}
{% elif state == "still_signed_in" %}{% translate "You are still signed in" %}
{% elif state == "sign_out_failed" %}{% translate "We could not sign you out" %}
{% elif state == "out_of_date" %}{% translate "That page was out of date" %}
{% elif state == "from_another_site" %}{% translate "Nothing has been changed" %}
{% elif state == "outside_frame" %}{% translate "This cannot be shown inside another site" %}
{% endif %}