"""An optional app with which the site's own mobile and desktop apps sign users in on native screens.

Where a comment in this package cites "the first-party apps draft", it means draft-parecki-oauth-first-party-apps-01.
"""
