"""What the admin shows again of text that was pasted as a public key, and was refused."""

from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from handoff_rp.models import Provider
from tests.support.admin_pages import Operator, errors, url
from tests.support.partner import key


def test_text_that_does_not_say_it_is_public_is_not_shown_again(acme):
    pasted = "Zq7-hunter2-0123456789"
    page = Operator().save(url("provider_change", Provider.objects.get().pk), jwks=pasted)
    assert "The box has been emptied" in errors(page)["jwks"]
    assert pasted not in page.text


def test_a_private_ec_key_that_is_labelled_as_public_is_not_shown_again(acme):
    pem = key("mislabelled").private.private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption())
    pasted = pem.decode().replace("EC PRIVATE", "PUBLIC")
    page = Operator().save(url("provider_change", Provider.objects.get().pk), jwks=pasted)
    assert "The box has been emptied" in errors(page)["jwks"]
    assert pasted.splitlines()[1] not in page.text
