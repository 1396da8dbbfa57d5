import pytest
from django.contrib.auth.models import User
from django.contrib.sessions.models import Session
from django.db.models.signals import post_save, pre_save

from handoff_rp.internal.host.queries import Compiled
from handoff_rp.internal.sessions import records
from handoff_rp.internal.state import worker
from handoff_rp.models import AuditEvent, HandoffSession


def test_it_gives_what_the_orm_gives_for_other_values(acme):
    acme.sign_in()
    rows = HandoffSession.objects.values_list("claims", "staff", "user__date_joined", "ended_at")
    query = Compiled(rows.filter(provider="placeholder"), "default", ("placeholder",))
    assert repr(query.run("acme")) == repr([list(rows.get())])
    assert query.run("' OR '1'='1") == []


def test_a_user_is_loaded_whole(acme):
    acme.sign_in()
    record, user = records.load(HandoffSession.objects.get().pk)
    assert {name: getattr(user, name) for name in User.objects.values().get()} == User.objects.values().get()
    assert (record.claims, record.staff) == HandoffSession.objects.values_list("claims", "staff").get()


def test_other_parameters_than_the_expected_are_refused(db):
    with pytest.raises(RuntimeError, match="not the expected"):
        Compiled(User.objects.filter(username="placeholder", email="x").values_list("pk"), "default", ("placeholder",))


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
