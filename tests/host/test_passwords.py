from django.contrib.auth.hashers import make_password
from django.contrib.auth.models import User

from handoff_rp.internal.host.auth import may_have_new_password


def test_a_new_password_is_told_from_an_upgraded_hash(settings):
    settings.PASSWORD_HASHERS = [f"django.contrib.auth.hashers.{name}PasswordHasher" for name in ("Scrypt", "MD5")]
    user, at_save = User(password=make_password("old", hasher="md5")), []
    user.save = lambda update_fields: at_save.append((update_fields, may_have_new_password(user)))
    assert user.check_password("old")
    assert at_save == [(["password"], False)]
    user.set_password("new")
    assert may_have_new_password(user)


def test_without_djangos_attribute_the_password_counts_as_new():
    assert may_have_new_password(object())
