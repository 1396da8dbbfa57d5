"""This Django app gives a Django session to a user who is already signed in at a partner's identity provider."""
