"""Which test runs each code block of the manual."""

import os
import re
import shlex
import subprocess

import pytest

from bench.__main__ import _options as bench_options
from tests.support.manual import PAGES, ROOT, blocks, outline, prose
from tests.support.routes import live_routes
from tests.support.services import program

# page: {heading: (the languages of its blocks, the tests that run them)}
RUN_BY = {
    "README": {
        "django-handoff-rp": (
            "sh",
            "the_readmes_make_commands_have_recipes one_click_lands_on_the_tenants_own_reports",
        ),
        "Add it to your site": (
            "sh python python python sh json",
            "the_tutorial_ends_in_a_handoff the_readme_signs_in_with_no_partner the_readme_gives_a_working_handoff",
        ),
    },
    "architecture": {"Architecture": ("text", "the_drawing_names_live_routes")},
    "deploy": {
        "Settings": ("python", "the_documented_settings_and_commands_are_accepted"),
        "Workers": ("sh", "a_raced_code_gives_one_session_and_reaches_no_log"),
        "ASGI workers": ("sh python", "a_raced_code_gives_one_session_and_reaches_no_log"),
        "Redis": ("text", "a_full_redis_is_a_503_and_evicts_no_replay_mark"),
        "Django's own Redis backend": ("python", "djangos_own_backend_uses_the_primary_alone"),
        "Sentinel": ("python", "sentinel_fails_over_to_a_stale_replica_with_the_documented_losses"),
        "Cluster": ("python", "every_key_and_script_is_valid_on_a_cluster"),
        "Database replicas": ("python python", "signing_in_ending_and_disabling_take_effect_while_the_replica_lags"),
        "Cleaning up": ("sh", "the_documented_settings_and_commands_are_accepted"),
    },
    "embedding": {
        "Turn it on": ("json", "listing_a_frames_origin"),
        "Height and address": ("html", "a_deep_link_keeps_its_query_and_fragment"),
    },
    "host": {"A second backend": ("python", "login_needs_a_backend so_do_with_perm_and_a_login_after_a_reset")},
    "idp-recipes": dict.fromkeys(
        ["Microsoft Entra ID", "Okta", "Auth0", "Keycloak", "Amazon Cognito", "Google", "AD FS"],
        ("json", "a_recipe_imports_and_admits_its_idps_token"),
    ),
    "igov": {
        "Turn it on": ("python", "each_answer_has_hsts_once"),
        "DPoP": ("python", "a_handoff_with_dpop_leads_to_a_grant_that_the_user_can_revoke"),
        "Mutual TLS": ("json", "a_certificate_authenticates_its_client_and_binds_the_token"),
    },
    "jwt-bearer": {"API access by assertion": ("json", "an_assertion_gives_api_access_once")},
    "keys": {
        "Our signing key": ("sh", "the_commands_for_keys"),
        "A leaked signing key": ("sh", "the_commands_for_keys"),
        "A lost secret": ("sh", "the_commands_for_keys"),
        "A partner's keys": ("sh", "rotating_a_partners_pasted_keys"),
        "After restoring a backup": ("sh", "the_commands_after_a_restore_end_what_it_brought_back"),
    },
    "managing-people": {
        "A partner's new IdP": ("sh sh", "the_commands_for_a_new_idp"),
        "Export and erasure": ("sh", "the_commands_for_one_person"),
    },
    "native-apps": {
        "Install": ("python json", "the_documented_requests_sign_a_browser_in_and_out"),
        "The requests": ("json", "the_documented_requests_sign_a_browser_in_and_out"),
        "Settings": ("python", "the_documented_defaults_are_the_defaults"),
        "Your own step and the risk hook": (
            "python python",
            "the_documented_step_is_required_and_is_no_factor a_risky_sign_in_goes_on_in_the_browser",
        ),
    },
    "onboarding": {"Your own admin site, or a theme": ("python", "the_documented_site_gets_every_page")},
    "operations": {
        "Logs": ("python", "logging"),
        "Signals": ("python", "the_receiver"),
        "Metrics": ("python", "metrics_of_one_worker_and_of_several"),
        "Cleanup": ("sh", "cleanup_keeps_a_year_of_events"),
    },
    "other-packages": {"django-ninja": ("python", "ninja_takes_a_token_or_a_session")},
    "partner-embedding": {
        "The script": (
            "html text",
            "the_documented_script_mounts_a_frame the_documented_function_works_with_the_documented_route"
            " the_portal_changes_page_goes_back_changes_user_and_signs_out",
        ),
        "The /link route": ("js python", "link_gives_the_sessions_user_a_link"),
        "Signing out": (
            "js js",
            "the_sign_out_route_ends_both_sessions the_pages_sign_out_empties_the_frame_and_ends_the_session",
        ),
        "Several sites": ("html", "two_sites_share_a_page"),
        "Modules": ("js", "the_script_loads_by_import"),
        "Types": ("sh", "the_component_passes_the_served_types"),
        "React": ("tsx tsx", "the_portal_changes_page_goes_back_changes_user_and_signs_out"),
        "A plain frame": ("html", "the_documented_frame_works_in_the_documented_sandbox"),
    },
    "partner-guide": {
        "Set up": ("sh", "python_hands_over_and_renews"),
        "Python": ("python", "python_hands_over_and_renews"),
        "Async code": ("python", "async_code_leaves_the_event_loop_free"),
        "curl": ("sh sh json", "curl_hands_over_renews_and_revokes"),
        "Node": ("js js", "openid_client_hands_over_and_revokes"),
        "No IdP": ("python", "a_partner_with_no_idp_signs_its_own_token"),
        "Opaque access tokens": ("python", "the_id_token_stands_in_for_an_opaque_one"),
        "Encrypted tokens": ("python", "an_encrypted_token_passes_once_decrypted"),
        "Language": ("python", "python_chooses_the_language"),
        "Browser binding": ("python", "python_binds"),
        "Renewal": ("python sh", "python_hands_over_and_renews curl_hands_over_renews_and_revokes"),
        "Signing out": (
            "python sh js",
            "python_signs_out_of_every_browser_in_one_tenant curl_signs_out openid_client_signs_out",
        ),
        "Revocation": (
            "python python sh js",
            "python_revokes curl_hands_over_renews_and_revokes openid_client_hands_over_and_revokes",
        ),
        "Debugging": ("python", "the_check_lists_every_fault"),
        "Errors": ("python", "python_reports_a_refusal"),
    },
    "people": {
        "Memberships": ("python python", "the_hooks_give_and_take_a_membership"),
        "Refusing with a message": ("python", "a_refusal_with_a_message"),
        "New users": ("python", "a_readable_username"),
        "Existing accounts": ("json python", "an_adopted_account_loses_its_keys"),
        "Linking by your own rule": ("python", "linking_accounts"),
    },
    "performance": {"Performance": ("console", "the_benchmark_accepts_the_documented_options")},
    "protecting": {
        "Protecting your site": ("python", "the_views"),
        "Views": ("python", "the_views"),
        "Templates": ("html", "the_template"),
        "A DRF API": ("python", "the_api"),
        "Delegation": ("python", "requiring_may_act"),
        "Testing your site": ("python", "the_sites_own_tests"),
    },
    "provider-file": {"The provider file": ("json sh", "the_provider_file")},
    "refusals": {"Why was my token refused?": ("sh", "trying_a_token")},
    "saas": {
        "One host per tenant": ("python python", "a_socket_counts_on_its_tenants_host_alone"),
        "Django's permissions": ("python", "one_persons_mapped_permission_stays_in_its_tenant"),
        "Attributes": ("json", "attributes_reach_the_token_the_session_and_the_api"),
        "Memberships and groups": ("python python", "an_editor_edits_a_page_until_the_partner_takes_the_role_away"),
        "Websockets": ("python", "a_socket_follows_a_renewal_and_closes_with_its_session"),
    },
    "sessions": {
        "Binding and deep links": ("python", "login_url_leads_back_through_the_partner"),
        "Ending": ("sh", "ending_by_command"),
    },
    "third-party-apps": {
        "Connect MSAL": ("python", "msal_signs_in_with_the_documented_callable"),
        "Install": ("python", "requests_oauth2client"),
        "Register a client": ("json", "requests_oauth2client"),
        "Scopes, permissions and tenants": ("python", "requests_oauth2client"),
        "Step-up": ("python", "a_strong_and_recent_sign_in_passes_the_step_up"),
        "Let clients register themselves": (
            "json",
            "a_client_registers_with_a_statement_from_an_issuer_entered_in_the_admin",
        ),
        "Services and other resource servers": (
            "json python",
            "a_service_gets_its_own_token_and_a_resource_server_introspects_it",
        ),
    },
}
# Its test takes whatever blocks the page has, in order.
RUN_WHOLE = {"tutorial": "the_tutorial_ends_in_a_handoff"}
README = (ROOT / "README.md").read_text("utf-8")


def test_every_block_is_accounted_for():
    found = {page.stem: outline(page.read_text("utf-8")) for page in PAGES if page.stem not in RUN_WHOLE}
    listed = {page: {heading: entry[0] for heading, entry in headings.items()} for page, headings in RUN_BY.items()}
    assert {page: headings for page, headings in found.items() if headings} == listed


def test_no_block_is_written_in_a_form_that_the_tests_do_not_read():
    unread = re.compile(r"^[ >]*(?:```|~~~).*|(?<=\n\n)(?: {4}|\t).*|<pre\b", re.MULTILINE)
    assert [(page.name, line) for page in PAGES for line in unread.findall(prose(page.read_text("utf-8")))] == []


def test_the_named_tests_exist():
    named = {name for headings in RUN_BY.values() for _, names in headings.values() for name in names.split()}
    code = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert {*named, *RUN_WHOLE.values()} - set(re.findall(r"^def test_(\w+)", code, re.MULTILINE)) == set()


def last_step(line):
    """The words of the command in which a line of make would end. The suite cannot run itself, or the benchmark."""
    make, *arguments = shlex.split(line, comments=True)
    command = [program(make, package="make"), "--dry-run", *arguments]
    # An outer make would pass its own ARGS down through the environment.
    done = subprocess.run(command, cwd=ROOT, env={"PATH": os.environ["PATH"]}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return shlex.split(done.stdout.splitlines()[-1])


def test_the_readmes_make_commands_have_recipes():
    demo, suite = map(last_step, re.findall(r"^make .*", README, re.MULTILINE))
    assert demo[1:] == ["-m", "example_project.demo"]
    assert any(word.endswith("pytest") for word in suite)


@pytest.mark.parametrize("line", blocks("performance", "console")[0].splitlines())
def test_the_benchmark_accepts_the_documented_options(line, monkeypatch):
    _, dash_m, *argv = last_step(line)
    monkeypatch.setattr("sys.argv", argv)
    assert (dash_m, argv[0]) == ("-m", "bench")
    assert (bench_options().row or []) == re.findall(r"--row (\w+)", line)


def test_the_drawing_names_live_routes():
    named = {f"/{path}" for path in re.findall(r"(?:oauth2|session)/\w+", *blocks("architecture", "text"))}
    assert named and named <= live_routes().keys()
