from django.http import HttpResponse

from handoff_rp.internal.host import responses


def test_a_policy_that_is_set_later_is_not_held_back_and_is_edited():
    response = HttpResponse()
    responses.edit_policy(response, lambda policy: f"{policy}+ours")
    assert ("Content-Security-Policy", "+ours") in response.items()
    assert "Content-Security-Policy" not in response
    response["Content-Security-Policy"] = "theirs"
    assert ("Content-Security-Policy", "theirs+ours") in response.items()
