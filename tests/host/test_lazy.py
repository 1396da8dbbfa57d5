from handoff_rp.context import Handoff
from handoff_rp.internal.host import lazy


def test_a_proxy_stands_for_its_newest_value():
    proxy = lazy.Proxy(Handoff(subject="alice"))
    assert (proxy.subject, isinstance(proxy, Handoff), bool(proxy)) == ("alice", True, True)
    lazy.replace(proxy, Handoff())
    assert (proxy.subject, bool(proxy)) == (None, False)
