"""A site that gets only one path of its host, behind nginx."""

import pytest

from handoff_rp.partner import HandoffClient, HandoffError
from tests.support.infrastructure import Nginx
from tests.support.partner import Partner
from tests.support.servers import LiveSite, free_port, https


@pytest.mark.parametrize("elsewhere", ["return 404", "return 200 'Our company'", "return 302 /home", "return 502"])
def test_the_client_finds_the_metadata_under_the_issuer(tmp_path, elsewhere):
    port = free_port()
    issuer = f"https://localhost:{port}/crm"
    with LiveSite(tmp_path, handoff={"ISSUER": issuer}, settings={"FORCE_SCRIPT_NAME": "/crm"}) as site:
        routes = [
            f"location /crm/ {{ proxy_pass https://127.0.0.1:{site.port}/; }}",
            f"location ~ ^/(?!crm/) {{ {elsewhere}; }}",
        ]
        with Nginx(site.port, port=port, server=routes) as nginx:
            partner = Partner("acme", nginx.url)
            site.register(partner.entry())
            client = HandoffClient(issuer, partner.client_id, partner.client_key.private, session=https())
            assert client.handoff_url(partner.subject_token()).startswith(f"{issuer}/session/handoff?code=")
            with pytest.raises(HandoffError, match="well-known"):
                HandoffClient(f"{issuer}2", "id", partner.client_key.private, session=https()).check("token")
