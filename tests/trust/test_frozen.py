"""FrozenProvider repeats the model's fields by hand, so a new field must be added to both."""

from dataclasses import asdict

from handoff_rp.internal.trust import schema
from handoff_rp.internal.trust.frozen import FrozenProvider
from handoff_rp.models import Provider


def test_a_frozen_provider_has_the_members_and_defaults_of_the_model():
    assert asdict(FrozenProvider()) == schema.defaults(Provider)
