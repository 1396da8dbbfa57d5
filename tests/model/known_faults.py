"""Where the site departs from the manual. Each method loosens the model by that much, and goes once they agree."""

from tests.model.model import CLOCK_SKEW, EITHER, Model, both


class ModelWithKnownFaults(Model):
    def revoke_token(self, token):
        return self._doubt_tokens_dated_ahead(super().revoke_token(token))

    def receive(self, message):
        return self._doubt_tokens_dated_ahead(super().receive(message))

    def _doubt_tokens_dated_ahead(self, ended):
        """Allow that a session takes its dated-ahead tokens with it, also those that the revocation does not name."""
        for session in ended:
            for token in filter(self._is_dated_ahead, session.tokens):
                token.stands = both(token.stands, EITHER)
        return ended

    def _outlives(self, message, token):
        """Allow that a late message goes by the time of our exchange, where the IdP's token is newer than it."""
        verdict = super()._outlives(message, token)
        was_exchanged_later = token.age_rank[1] > message.iat + CLOCK_SKEW or self._is_dated_ahead(token)
        if verdict is False and token.login.iat > message.iat and was_exchanged_later:
            return EITHER
        return verdict

    def _escapes(self, bar, token):
        """Allow that a token which was dated ahead of a bar works again once the bar is lifted."""
        return self._is_dated_ahead(token)
