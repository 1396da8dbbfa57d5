import pytest
from django.contrib.auth.models import User

from tests.support.clients import Https
from tests.support.partner import claims_of

PARTS = {"given_name": "Mary Ann", "family_name": "van der Berg"}


@pytest.mark.parametrize(
    ("claims", "names"),
    [
        ({"name": "Tova Quill"}, ("Tova", "Quill")),
        ({"name": "Tova"}, ("Tova", "")),
        ({"name": "Quill, Tova"}, ("Tova", "Quill")),
        ({"name": "van der Berg,Mary Ann"}, ("Mary Ann", "van der Berg")),
        ({"name": "Rahman, Md"}, ("Md", "Rahman")),
        ({"name": "Tova Quill, Jr."}, ("Tova", "Quill, Jr.")),
        ({"name": "Tova Quill, III"}, ("Tova", "Quill, III")),
        ({"name": "Tova Quill, Ph.D., M.D."}, ("Tova", "Quill, Ph.D., M.D.")),
        ({"name": "Tova Quill, MSc"}, ("Tova", "Quill, MSc")),
        ({"name": "Quill, Tova, Jr"}, ("Tova", "Quill, Jr")),
        ({"name": "Quill,"}, ("Quill", "")),
        ({"name": "Quill, Tova, Sales"}, ("Quill", "Tova, Sales")),
        ({"name": ","}, ("", "")),
        ({"name": "Dr. M. van der Berg (Sales)", **PARTS}, ("Mary Ann", "van der Berg")),
        (PARTS, ("Mary Ann", "van der Berg")),
        ({"name": "Mary Ann Berg", "given_name": "Mary Ann"}, ("Mary Ann", "Berg")),
        ({"name": "Tova van Quill", "family_name": "van Quill"}, ("Tova", "van Quill")),
        ({"family_name": "van Quill"}, ("", "van Quill")),
        ({"name": "Tova Quill", "given_name": 7, "family_name": " "}, ("Tova", "Quill")),
    ],
)
def test_first_and_last_name(acme, claims, names):
    Https().get("/api/me", headers={"Authorization": f"Bearer {acme.token(claims)}"})
    assert User.objects.values_list("first_name", "last_name").get() == names
    User.objects.update(first_name="Other", last_name="Name")
    acme.sign_in(claims)
    assert User.objects.values_list("first_name", "last_name").get() == names


def test_a_provider_that_maps_the_name_has_the_last_word(acme):
    claims = {"display": "Tova Quill", **PARTS}
    acme.register(claims={"name": "display"}).sign_in(claims)
    assert User.objects.get().get_full_name() == "Tova Quill"
    assert not claims_of(acme.token(claims)).keys() & PARTS.keys()


@pytest.mark.parametrize("place", ["name", "display", "join(' ', [given_name, family_name][?@])"])
def test_the_parts_say_where_such_a_name_is_split(acme, place):
    acme.register(claims={"name": place}).sign_in({"display": "Mary Ann van der Berg", "name": "M. Berg", **PARTS})
    assert User.objects.values_list("first_name", "last_name").get() == ("Mary Ann", "van der Berg")
