import dataclasses

from django.utils.functional import SimpleLazyObject

from handoff_rp.context import Handoff
from handoff_rp.internal.host import lazy


def test_a_proxy_stands_for_its_newest_value():
    proxy = lazy.ReplaceableHandoff(Handoff(subject="alice"))
    assert (proxy.subject, isinstance(proxy, Handoff), bool(proxy)) == ("alice", True, True)
    lazy.point_proxy_at(proxy, Handoff())
    assert (proxy.subject, bool(proxy)) == (None, False)


def test_both_stand_ins_are_dataclasses():
    handoff = Handoff(subject="alice")
    for stand_in in (lazy.ReplaceableHandoff(handoff), lazy.LazyHandoff(lambda: handoff)):
        assert dataclasses.asdict(stand_in) == dataclasses.asdict(handoff)


def test_a_lazy_objects_loader_is_wrapped_in_place_and_not_called():
    calls = []
    value = SimpleLazyObject(lambda: calls.append("loaded") or "a")
    lazy.wrap_loader(value, lambda load: load() + "b")
    lazy.wrap_loader("not lazy", None)
    assert calls == []
    assert value == "ab"
