import pytest

from tests.support.saas import saas_site  # noqa: F401

pytestmark = pytest.mark.usefixtures("saas_site")

START = "/session/start?provider=acme&next=/fragment/"


@pytest.fixture(autouse=True)
def _launch_url(saas_site, acme):  # noqa: F811
    acme.register(launch_url="https://portal.acme.example/launch")


@pytest.mark.parametrize("method", ["GET", "PUT", "DELETE"])
@pytest.mark.parametrize("headers", [{"HX-Request": "true"}, {"Sec-Fetch-Dest": "empty", "Sec-Fetch-Mode": "cors"}])
def test_a_script_gets_a_401_and_no_binding_cookie(browser, method, headers):
    response = browser.generic(method, START, headers=headers)
    assert (response.status_code, response.json(), list(response.cookies)) == (401, {"error": "login_required"}, [])
    assert ("HX-Redirect" in response) == ("HX-Request" in headers)


@pytest.mark.parametrize(
    ("page", "query"),
    [
        ("https://rp.example/reports/?a=1&b=2#top", "&next=%2Freports%2F%3Fa%3D1%26b%3D2%23top"),
        ("https://rp.example//elsewhere.example/", ""),
        ("https://[", ""),
        ("", ""),
    ],
)
def test_htmx_is_sent_to_sign_in_and_come_back_to_the_page(browser, page, query):
    response = browser.get(START, headers={"HX-Request": "true", "HX-Current-URL": page})
    assert response["HX-Redirect"] == f"/session/start?provider=acme{query}"
    assert browser.get(response["HX-Redirect"], headers={"Sec-Fetch-Dest": "document"}).status_code == 302


def test_a_navigation_through_a_service_worker_goes_on(browser):
    assert browser.get(START, headers={"Sec-Fetch-Dest": "empty", "Sec-Fetch-Mode": "navigate"}).status_code == 302
