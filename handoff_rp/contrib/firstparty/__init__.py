"""This optional Django app lets users sign in inside the site's own mobile and desktop apps, without a browser.

It implements the OAuth for First-Party Apps draft (draft-parecki-oauth-first-party-apps-01). Section numbers in this
package's comments refer to that version.
"""
