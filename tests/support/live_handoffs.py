"""Ways to hand a user over to a live site."""

from handoff_rp.partner import HandoffClient
from tests.support.servers import https


def hand_over(new_page, site, partner, **claims):
    form = partner.exchange_form(claims, handoff="true")
    page = new_page()
    page.goto(https().post(f"{site.url}/oauth2/token", form).json()["handoff_uri"], wait_until="commit")
    page.wait_for_url("**/whoami/")
    return lambda: page.request.get(f"{site.url}/whoami/").json()


def redeem(site, partner):
    browser = https()
    code = browser.post(f"{site.url}/oauth2/token", partner.exchange_form(handoff="true")).json()["handoff_code"]
    browser.post(f"{site.url}/session/redeem", json={"code": code}, headers={"Origin": site.url})
    return browser


def client_of(site, partner, private_key=None, **options):
    private_key = None if "client_secret" in options else private_key or partner.client_key.private
    return HandoffClient(site.url, partner.client_id, private_key, session=https(), **options)


def follow(site, url):
    browser = https()
    answer = browser.post(
        site.url + "/session/redeem", json={"code": url.partition("code=")[2]}, headers={"Origin": site.url}
    )
    assert answer.status_code == 200, site.log()
    return browser
