from django.contrib.auth.models import Group, User

from handoff_rp.internal.host import auth
from tests.support.users import permission


def test_a_user_object_follows_a_change_and_still_needs_no_query(site, django_assert_num_queries):
    user, group = User.objects.create(username="pat"), Group.objects.create(name="Viewers")
    group.permissions.add(permission("view_group"))
    user.groups.add(group)
    assert not auth.has_cached_permissions(user)
    assert (user.has_perm("auth.view_group"), auth.has_cached_permissions(user)) == (True, True)
    user.groups.clear()
    auth.refill_permission_caches(user, User.objects.get())
    with django_assert_num_queries(0):
        assert (user.has_perm("auth.view_group"), user.get_group_permissions()) == (False, set())
