"""handoff_identities list and link."""

import io
import tracemalloc

import pytest
from django.contrib.auth.models import User
from django.core.management import CommandError, call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext

from handoff_rp.internal.people import linking, listing
from handoff_rp.management import progress
from handoff_rp.models import Identity, Provider
from tests.support.clients import command, import_file
from tests.support.database import rows as all_rows
from tests.support.people import ADDRESS, arrive, as_csv, change_idp, identities, link, link_file, listed, states
from tests.support.users import log_in

HEADER = "provider,subject,account\n"


@pytest.fixture
def pat(acme):
    return User.objects.create_user("pat", "Pat@site.example", "pw")


def accounts():
    return dict(Identity.objects.values_list("subject", "user__username"))


def faults(content):
    before = all_rows()
    with pytest.raises(CommandError) as error:
        link_file(content)
    assert all_rows() == before
    return str(error.value).splitlines()[1:]


def test_list(acme, globex):
    user = arrive(acme, email=ADDRESS, name='Quill, "Tova"')
    arrive(acme, sub="bob", tenant_id="t-2")
    arrive(acme, sub="carol")
    arrive(globex, sub="dave")
    acme.register(denied_subjects=["carol"], denied_tenants=["acme-labs"])
    change_idp(globex, denied_subjects=["dave"])
    assert identities("list").splitlines()[:2] == [
        "provider,subject,account,email,name,state",
        f'acme,alice,{user.username},{ADDRESS},"Quill, ""Tova""",active',
    ]
    assert states() == {"alice": "active", "bob": "denied", "carol": "denied", "dave": "unconfirmed"}
    assert [row["subject"] for row in listed("--provider", "globex")] == ["dave"]
    with pytest.raises(CommandError, match="no provider"):
        listed("--provider", "")


ODD_SUBJECTS = ["=1+1", "+49", "-7", "@me", "'quoted", "''", "'=1", " padded ", "a,b;c", 'a"b', "é", "1E+5"]


def test_no_cell_is_a_formula_and_link_reads_the_list_back(acme):
    for subject in ODD_SUBJECTS:
        arrive(acme, sub=subject, name="=cmd()")
    User.objects.filter(handoff_identities__subject="é").update(username="-minus")
    rows = listed()
    assert [row["subject"] for row in rows[:7]] == [f"'{subject}" for subject in ODD_SUBJECTS[:7]]
    assert {row["name"] for row in rows} == {"'=cmd()"}
    assert f"true already: {len(ODD_SUBJECTS)}." in link_file(identities("list"))


def test_it_links_by_hand_and_the_account_stays_the_sites_own(acme, pat, configure):
    configure(HANDOFF_ONLY=True)
    content = f"{HEADER}acme,alice,pat\nacme,bob,pat@SITE.example\nacme,alice,pat\n"
    assert "Linked by hand: 2." in link_file(content, "--dry-run")
    assert accounts() == {}
    assert "Linked by hand: 2." in link_file(content)
    assert "true already: 3." in link_file(content)
    user = arrive(acme, email=ADDRESS)
    assert (user, user.email, log_in("pat")[1].status_code) == (pat, "Pat@site.example", 302)


PLAIN = f"{HEADER}acme,é 1,pat\n"
FORMS = {
    "a byte order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "semicolons": "sep=;\r\n" + PLAIN.replace(",", ";").replace("\n", "\r\n"),
    "old line ends": PLAIN.replace("\n", "\r"),
    "a title and blank rows": 'A 5" title, provider,,\n\n,,\n Account ,SUBJECT,Provider,\n,,,\npat,é 1,acme,\n\n\x1a',
    "a title that is too long for a cell": "x" * 200_000 + "\n" + PLAIN,
    "quotes and blanks": '"provider", "subject", "account"\n"ACME", " é 1\xa0", "pat"',
    "another encoding in another column": b"provider,subject,account,name\nacme,\xc3\xa9 1,pat,Ren\xe9\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_it_reads_what_spreadsheets_save(pat, form):
    link_file(FORMS[form])
    assert accounts() == {"é 1": "pat"}


@pytest.mark.parametrize("stream", [io.StringIO(PLAIN), io.TextIOWrapper(io.BytesIO(PLAIN.encode("utf-16")))])
def test_it_reads_standard_input(pat, monkeypatch, stream):
    monkeypatch.setattr("sys.stdin", stream)
    identities("link", "-")
    assert accounts() == {"é 1": "pat"}


def test_each_fault_is_named_with_its_line_and_nothing_is_applied(acme, pat):
    arrive(acme)
    User.objects.bulk_create(User(username=name, email="twice@site.example") for name in "ab")
    lines = {
        'acme,good,pat,"a note\nof two lines"': None,
        "acme,1.08E+20,pat": "turned the subject into '1.08E+20'",
        'acme,"1,08E+20",pat': "turned the subject into '1,08E+20'",
        "acme,#N/A,pat": "turned the subject into '#N/A'",
        "acme,#DIV/0!,pat": "turned the subject into '#DIV/0!'",
        'acme,"108,123,456",pat': "turned the subject into '108,123,456'",
        "nobody,x,pat": "no provider 'nobody'",
        "_try,x,pat": "no provider '_try'",
        "acme,x,PAT": "no account has the username or address 'PAT'",
        "acme,x,pát@site.example": "no account has",
        "acme,y,twice@site.example": "several accounts have",
        "acme,,pat": "the subject is empty",
        "acme,x": "the account is empty",
        "acme,a,b,c,pat": "more cells than columns",
        "acme,alice,pat": "linked to another account",
        "acme,good,a": "line 3 gives the subject 'good' to another account",
        f"acme,{'x' * 5000},pat": "at most 4096",
        "acme,\udce9,pat": "UTF-8 or UTF-16",
        'acme,"open,pat': "this is not CSV",
    }
    found = faults(("Title\nprovider,subject,account,note\n" + "\n".join(lines)).encode(errors="surrogateescape"))
    expected = list(lines.values())[1:]
    assert len(found) == len(expected)
    for number, (line, words) in enumerate(zip(found, expected, strict=True), start=5):
        assert line.startswith(f"line {number}: ")
        assert words in line


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no header names"),
        ("provider,subject\nacme,x\n", "no header names"),
        (b"PK\x03\x04\x00\xff\xfe", "no header names"),
        ("provider,subject,account,Subject\n", "two columns are named subject"),
        (f'{HEADER}acme,x,pat\nacme,"y,pat\nacme,z,pat\n', "line 3: this is not CSV"),
        (PLAIN.encode("utf-16")[:-1], "not UTF-8 or UTF-16"),
        (f"{HEADER}acme,a\0b,pat\n", "line 2"),
    ],
)
def test_an_unreadable_file(pat, content, words):
    assert words in faults(content)[0]


def test_a_missing_file(site):
    with pytest.raises(CommandError, match="cannot be read"):
        identities("link", "no-such-file.csv")


def test_very_many_faults_are_all_printed(pat):
    with pytest.raises(CommandError, match="150 faults"):
        link_file(HEADER + "acme,x,nobody\n" * 150)


@pytest.fixture
def moved(acme):
    """Three people, of whom the first is denied, whose provider has a new IdP."""
    users = [arrive(acme, sub=subject, email=f"{subject}@acme.example") for subject in ("1", "2", "003")]
    change_idp(acme, denied_subjects=["1", "never came"])
    return users


def test_people_swap_subjects_and_a_denial_follows(acme, moved):
    rows = listed()
    rows[0]["subject"], rows[1]["subject"] = "2", "1"
    said = link_file(as_csv(rows))
    assert ("row's subject: 2." in said, "unchanged subject: 1." in said) == (True, True)
    assert states() == {"2": "denied", "1": "active", "003": "unconfirmed"}
    assert Provider.objects.get().denied_subjects == ["2", "never came"]
    assert [arrive(acme, sub=subject) for subject in ("1", "2", "003")] == [moved[1], None, None]
    assert "true already: 2." in link_file(as_csv(rows))
    assert arrive(acme, sub="1").email == "2@acme.example"


def test_a_row_with_the_same_subject_and_no_state_confirms(acme, moved):
    link(("2", moved[1]))
    assert arrive(acme, sub="2") == moved[1]


def test_a_confirmed_identity_is_never_moved(acme, moved):
    identities("confirm", "acme")
    link(("new", moved[1]))
    assert [arrive(acme, sub=subject) for subject in ("2", "new")] == [moved[1]] * 2


def test_a_subject_that_an_unconfirmed_identity_keeps_is_a_fault(moved):
    assert "unconfirmed identity has the subject '1'" in faults(f"{HEADER}acme,1,{moved[1].username}\n")[0]


def test_one_identity_cannot_take_two_subjects(moved):
    account = moved[0].username
    found = faults(f"{HEADER}acme,a,{account}\nacme,b,{account}\n")
    assert found == ["line 3: line 2 gives this account another new subject"]


def test_an_account_with_two_unconfirmed_identities_needs_their_addresses(acme, moved):
    Identity.objects.update(user=moved[0])
    assert "several unconfirmed identities" in faults(f"{HEADER}acme,a,{moved[0].username}\n")[0]
    link_file(as_csv([row | {"subject": f"new-{row['subject']}"} for row in listed()]))
    assert states() == {"new-1": "denied", "new-2": "active", "new-003": "active"}


@pytest.mark.parametrize(("subject", "saved"), [("007", "7"), ("108234567890123456789", "108234567890123000000")])
@pytest.mark.parametrize("state", ["unconfirmed", "active", ""])
def test_a_number_that_a_spreadsheet_has_rounded_is_refused(acme, subject, saved, state):
    arrive(acme, sub=subject)
    change_idp(acme)
    row = listed()[0] | {"subject": saved, "state": state}
    assert f"turned the subject '{subject}' into '{saved}'" in faults(as_csv([row]))[0]
    link_file(as_csv([row | {"state": "changed"}]))
    assert states() == {saved: "active"}


def test_an_accent_may_be_saved_as_a_mac_does(acme):
    User.objects.create_user("ren\u00e9")
    link_file(f"{HEADER}acme,#1042,rene\u0301\n")
    assert accounts() == {"#1042": "ren\u00e9"}


@pytest.mark.parametrize("options", [(), ("--dry-run",)])
def test_it_says_what_an_operator_may_not_expect(moved, options):
    User.objects.bulk_create([User(username="staff", is_staff=True), User(username="gone", is_active=False)])
    rows = f"acme,a,{moved[0].username}\nacme,never came,{moved[1].username}\nacme,b,staff\nacme,c,gone\n"
    said = link_file(HEADER + rows, *options)
    expected = ["2: the denial of '1' follows this person to 'a'", "3: the subject 'never came' is on the denylist"]
    for words in (*expected, "4: the account is staff", "5: the account is inactive"):
        assert f"Warning, line {words}" in said


def test_denying_an_unconfirmed_identitys_subject_is_warned_of(acme, moved):
    said = import_file({"providers": [acme.entry(denied_subjects=["1", "2", "other"])]})
    assert "['2'] in denied_subjects denies the unconfirmed identity" in said


def test_list_writes_utf_8_whatever_the_terminals_encoding(acme, monkeypatch):
    arrive(acme, sub="é")
    written = io.BytesIO()
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(written, "cp1252", write_through=True))
    call_command("handoff_identities", "list")
    assert "acme,é," in written.getvalue().decode()


MEANWHILE = {
    "is confirmed": lambda acme: arrive(acme, sub="2", email="2@acme.example"),
    "is erased": lambda acme: identities("erase", "acme", "2"),
    "a newcomer takes the subject": lambda acme: arrive(acme, sub="new"),
    "a newcomer takes the subject to link": lambda acme: arrive(acme, sub="by hand"),
    "is given another account": lambda acme: Identity.objects.filter(subject="2").update(user=User.objects.create()),
    "the provider is deleted": lambda acme: Provider.objects.get().delete(),
    "an account is deleted": lambda acme: User.objects.get(username="pat").delete(),
    "the IdP changes again": lambda acme: change_idp(acme, "https://third.example/"),
}


@pytest.mark.parametrize("event", MEANWHILE)
def test_a_file_that_has_just_become_wrong_is_not_applied(acme, moved, pat, monkeypatch, event):
    finish, before = linking.Plan.finish, []

    def finish_and_change(plan):
        finish(plan)
        MEANWHILE[event](acme)
        before.append(list(Identity.objects.order_by("pk").values()))

    monkeypatch.setattr(linking.Plan, "finish", finish_and_change)
    with pytest.raises(CommandError, match="Try again"):
        link(("other", moved[0]), ("new", moved[1]), ("by hand", pat))
    assert before == [list(Identity.objects.order_by("pk").values())]


def just_before_applying(monkeypatch, change):
    """Make the change once the file has been checked and its warnings have been printed."""
    remarks = linking.remarks

    def remarks_and_change(plan):
        yield from remarks(plan)
        change()

    monkeypatch.setattr(linking, "remarks", remarks_and_change)


def test_a_file_whose_provider_is_deleted_at_the_last_moment_is_not_applied(pat, monkeypatch):
    just_before_applying(monkeypatch, Provider.objects.get().delete)
    with pytest.raises(CommandError, match="Try again"):
        link(("by hand", pat))
    assert accounts() == {}


def test_a_newcomer_with_the_subject_is_noticed_before_the_write(acme, moved, monkeypatch):
    """On MariaDB and MySQL, that write would change the newcomer's row and raise no IntegrityError."""
    just_before_applying(monkeypatch, lambda: arrive(acme, sub="new"))
    with pytest.raises(CommandError, match="Try again") as error:
        link(("new", moved[1]))
    assert isinstance(error.value.__context__, linking.Outdated)
    assert accounts()["2"] == moved[1].username


def test_someone_who_is_linked_and_has_not_yet_come_is_active(pat):
    link(("by hand", pat))
    assert states() == {"by hand": "active"}


@pytest.mark.parametrize("subject", ["u1", "1\u00b2"])
def test_only_a_number_is_taken_to_have_lost_its_leading_zeros(acme, subject):
    user = arrive(acme, sub=f"00{subject}")
    change_idp(acme)
    link((subject, user))
    assert states() == {subject: "active"}


def test_rows_with_the_same_damage_are_not_said_to_share_a_subject(pat):
    User.objects.create_user("sam")
    damage = "a spreadsheet has turned the subject into '#N/A'; enter the real one, in a column of text"
    assert faults(f"{HEADER}acme,#N/A,pat\nacme,#N/A,sam\n") == [f"line 2: {damage}", f"line 3: {damage}"]


def test_an_address_names_no_account_if_users_have_none(pat, monkeypatch):
    monkeypatch.setattr(User, "EMAIL_FIELD", "missing")
    found = faults(f"{HEADER}acme,x,pat@site.example\n")
    assert found == ["line 2: no account has the username or address 'pat@site.example'"]


def test_list_leaves_out_the_people_of_a_provider_that_is_deleted_meanwhile(acme, globex, monkeypatch):
    arrive(acme)
    arrive(globex, sub="dave")
    read_providers = listing.states_by_provider

    def delete_first(batch):
        Provider.objects.filter(slug="acme").delete()
        return read_providers(batch)

    monkeypatch.setattr(listing, "states_by_provider", delete_first)
    assert states() == {"dave": "active"}


def test_thousands_of_rows_take_few_queries_and_no_more_memory(acme, monkeypatch, tmp_path):
    monkeypatch.setattr(progress, "INTERVAL", 0)
    User.objects.bulk_create(User(username=f"user-{number}") for number in range(4000))
    peaks = []
    for count in (1000, 4000):
        Identity.objects.all()._raw_delete("default")
        path = tmp_path / "people.csv"
        path.write_text(HEADER + "".join(f"acme,{number},user-{number}\n" for number in range(count)))
        command("handoff_identities", "link", path)
        change_idp(acme, f"https://idp-{count}.example/")
        path.write_text(HEADER + "".join(f"acme,{count - number - 1},user-{number}\n" for number in range(count)))
        tracemalloc.start()
        said = command("handoff_identities", "link", path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
    assert ("Checked up to line 401." in said, "Applied 400 of 4000 rows." in said) == (True, True)
    assert accounts()["0"] == "user-3999"
    with CaptureQueriesContext(connection) as queries:
        link_file(identities("list"))
    assert len(queries) < 60
