import pytest
from django.contrib.auth.models import User
from django.contrib.sessions.models import Session
from django.db.models import F, QuerySet
from django.db.models.signals import post_init, post_save, pre_save

from handoff_rp.internal.host import queries
from handoff_rp.internal.sessions import records
from handoff_rp.internal.state import worker
from handoff_rp.internal.users import identities
from handoff_rp.models import AuditEvent, Cutoff, HandoffSession, Identity, Provider
from tests.support.clients import Browser
from tests.support.partner import RP
from tests.support.servers import LiveSite


def test_it_gives_what_the_orm_gives_for_other_values(acme, django_assert_num_queries):
    acme.sign_in()
    builds = []

    def build(rows, provider):
        builds.append(provider)
        return rows.filter(provider=provider).select_related("user").annotate(joined=F("user__date_joined"))

    def contents(record):
        rows = (record, record.user)
        values = [getattr(row, field.attname) for row in rows for field in row._meta.concrete_fields]
        return repr([values, record.joined, [(row._state.db, row._state.adding) for row in rows]])

    assert queries.read(HandoffSession, build, "' OR '1'='1") == []
    with django_assert_num_queries(1):
        kept = [contents(record) for record in queries.read(HandoffSession, build, "acme")]
    assert len(builds) == 1
    assert kept == [contents(build(HandoffSession.objects, "acme").get())]


def test_a_user_is_loaded_whole(acme):
    acme.sign_in()
    record, user = records.load(HandoffSession.objects.get().pk)
    assert {name: getattr(user, name) for name in User.objects.values().get()} == User.objects.values().get()
    assert (record.claims, record.staff) == HandoffSession.objects.values_list("claims", "staff").get()


def test_a_query_with_other_parameters_is_built_each_time(site):
    user = User.objects.create_user("alice", "first@example.com")
    wanted = {"email": user.email}

    def build(users, username):
        return users.filter(username=username, **wanted)

    assert queries.read(User, build, "alice") == [user]
    wanted["email"] = "second@example.com"
    assert queries.read(User, build, "alice") == []


def test_any_number_of_values_is_read(site):
    Cutoff.objects.bulk_create(Cutoff(key=str(number), at=1) for number in range(100))

    def build(rows, *keys):
        return rows.filter(pk__in=keys)

    for count in (1, 64, 65, 100):
        assert len(queries.read(Cutoff, build, *map(str, range(count)))) == count


def test_an_identity_without_a_user_has_none(acme):
    Identity(provider=Provider.objects.get(), subject="alice").save()
    assert identities.find("acme:alice").user is None


def last_names(backend):
    """Return the user's last name as a returning person's redemption, a page view and an API call each read it."""
    seen = []

    def note(sender, instance, **kwargs):
        seen.append(vars(instance).get("last_name"))

    def read_in(action):
        seen.clear()
        response = action()
        assert response.status_code == 200, response.content
        return seen[0]

    browser, code, token = Browser(), backend.code(), backend.token()
    post_init.connect(note, sender=User)
    try:
        return [
            read_in(lambda: browser.redeem(code)),
            read_in(lambda: browser.get("/whoami/")),
            read_in(lambda: backend.http.get("/api/me", headers={"Authorization": f"Bearer {token}"})),
        ]
    finally:
        post_init.disconnect(note, sender=User)


def test_a_user_column_whose_select_has_a_parameter_is_read_by_the_orm(acme, monkeypatch):
    fallback = ["first"]

    def select_format(compiler, sql, parameters):
        return f"COALESCE(NULLIF({sql}, ''), %s)", [*parameters, *fallback]

    monkeypatch.setattr(User._meta.get_field("last_name"), "select_format", select_format)
    acme.sign_in()
    assert last_names(acme) == ["first"] * 3
    fallback[0] = "second"
    assert last_names(acme) == ["second"] * 3


def test_a_user_column_passes_through_its_from_db_value(acme, monkeypatch):
    field = User._meta.get_field("last_name")
    monkeypatch.setattr(field, "from_db_value", lambda value, expression, connection: value.upper(), raising=False)
    acme.sign_in({"name": "Tova Quill"})
    assert last_names(acme) == ["QUILL"] * 3


@pytest.mark.parametrize("place", ["get_queryset", "the manager's filter", "the queryset's filter"])
def test_a_condition_that_only_some_requests_have_is_never_skipped(acme, monkeypatch, place):
    manager = User._default_manager
    conditions = {}

    class Users(QuerySet):
        def filter(self, *args, **kwargs):
            return super().filter(*args, **kwargs, **conditions)

    if place == "get_queryset":
        monkeypatch.setattr(type(manager), "get_queryset", lambda self: QuerySet(User).filter(**conditions))
    elif place == "the manager's filter":
        monkeypatch.setattr(type(manager), "filter", lambda self, **by: QuerySet(User).filter(**by, **conditions))
    else:
        monkeypatch.setattr(type(manager), "_queryset_class", Users)
    browser = acme.sign_in()
    assert browser.info()
    conditions["last_login__isnull"] = True
    assert not browser.info()


WITH_A_PARENT_TABLE = """
from django.contrib.auth import get_user_model
from handoff_rp.internal.sessions import records
from handoff_rp.internal.users import identities
from handoff_rp.models import HandoffSession
from tests.support.clients import Backend

acme = Backend("acme").register()
acme.sign_in({"name": "Tova Quill"})
assert acme.sign_in().info()["sub"] == "acme:alice"
assert acme.http.get("/api/me", headers={"Authorization": f"Bearer {acme.token()}"}).status_code == 200
stored = get_user_model().objects.values().get()
assert stored["name"] == "Tova Quill"
for user in (identities.find("acme:alice").user, records.load(HandoffSession.objects.first().pk)[1]):
    assert {name: vars(user)[name] for name in stored} == stored
print("read whole")
"""


def test_a_user_model_with_a_parent_table_is_read_whole(tmp_path, settings):
    apps = [*settings.INSTALLED_APPS, "tests.site.people"]
    overrides = {"INSTALLED_APPS": apps, "AUTH_USER_MODEL": "people.WithParentTable"}
    site = LiveSite(tmp_path, settings=overrides, handoff={"ISSUER": RP})
    assert "read whole" in site.manage("shell", "--command", WITH_A_PARENT_TABLE).stdout


def test_a_manager_that_filters_in_another_way_is_asked_each_time(acme, monkeypatch, request):
    browser, manager = acme.sign_in(), type(User._default_manager)
    monkeypatch.setattr(manager, "filter", lambda self, **by: self.exclude(last_name="deleted").filter(**by))
    worker.reset()
    assert browser.info()
    User.objects.update(last_name="deleted")
    assert not browser.info()


@pytest.mark.parametrize("signal", [pre_save, post_save], ids=["pre_save", "post_save"])
@pytest.mark.parametrize("model", [Session, HandoffSession, AuditEvent])
def test_a_site_that_listens_hears_of_the_row(acme, request, signal, model):
    heard = []

    def listen(instance, **kwargs):
        heard.append(instance)

    signal.connect(listen, sender=model)
    request.addfinalizer(lambda: signal.disconnect(listen, sender=model))
    acme.sign_in()
    assert model.objects.latest("pk") in heard


def test_an_inserted_row_is_what_the_orm_writes(acme):
    acme.sign_in()
    record = HandoffSession.objects.get()
    record.claims |= {"name": "%s ' \\ é"}
    record.save()
    saved = HandoffSession.objects.values().get()
    HandoffSession.objects.all().delete()
    copy = HandoffSession(**saved)
    queries.insert(copy)
    assert HandoffSession.objects.values().get() == saved
    assert (copy._state.db, copy._state.adding) == ("default", False)


def test_no_receiver_of_ours_sends_a_sign_in_through_the_orm(db):
    for model in (HandoffSession, AuditEvent):
        assert not pre_save.has_listeners(model)
        assert not post_save.has_listeners(model)
