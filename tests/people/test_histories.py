"""Random histories of one partner's people. The test knows who is who, and the site has only what tokens tell it.

The operator is honest: they link by the true subjects, and confirm only if every subject is unchanged. The IdP may
give one person's subject to another when it is replaced, and a leaver's address to a new employee.
"""

import random
from dataclasses import dataclass

import pytest
from django.contrib.auth.models import User

from handoff_rp.models import Identity, Provider
from tests.support.people import DOMAINS, arrive, as_csv, call_api, identities, link_file, listed

SEEDS = range(25)
STEPS = 45


@dataclass(eq=False)
class Human:
    address: str
    # Their account, once the site has had one for them that has not been erased.
    account: int | None = None
    is_denied: bool = False


class History:
    def __init__(self, backend, seed):
        self.backend, self.random = backend, random.Random(seed)
        self.people = [Human(f"p{number}@acme.example") for number in range(5)]
        self.owners = {}
        for human in self.people[:2]:
            human.account = User.objects.create(username=human.address.partition("@")[0], email=human.address).pk
            self.owners[human.account] = human
        # Each IdP is its issuer, its subject claim and its subjects.
        self.idp = backend.issuer, "sub", {human: str(number) for number, human in enumerate(self.people)}
        self.earlier_idps = []
        self.sign_ins = 0

    def subject_of(self, human):
        return self.idp[2].setdefault(human, f"late-{self.random.getrandbits(32)}")

    def identity_of(self, human):
        return Identity.objects.filter(user=human.account).first() if human.account else None

    def arrival(self):
        human = self.random.choice(self.people)
        claims = {"sub": "unused", self.idp[1]: self.subject_of(human), "email": human.address, "email_verified": True}
        if self.random.random() < 0.7:
            user = arrive(self.backend, claims)
            account = user and user.pk
        else:
            answer = self.backend.exchange(claims)
            response = call_api(answer.json().get("access_token"))
            assert response.status_code in (200, 401)
            account = response.wsgi_request.user.pk if response.status_code == 200 else None
        if account:
            self.sign_ins += 1
            assert self.owners.setdefault(account, human) is human, "someone has entered another person's account"
            assert human.account in (None, account), "someone has got a second account"
            assert not human.is_denied, "someone who is denied has got in"
            human.account = account

    def new_idp(self):
        subjects = [self.subject_of(human) for human in self.people]
        if self.random.random() < 0.7:
            self.random.shuffle(subjects)
        issuer, claim, _subjects = self.idp
        name = f"n{self.random.getrandbits(32)}"
        issuer, claim = self.random.choice([(f"https://{name}.example/", claim), (issuer, name)])
        self.earlier_idps.append(self.idp)
        self.use((issuer, claim, dict(zip(self.people, subjects, strict=True))))

    def change_back(self):
        if self.earlier_idps:
            self.use(self.earlier_idps.pop())

    def use(self, idp):
        self.idp = idp
        self.backend.issuer = idp[0]
        Provider.objects.update(issuer=idp[0], claims={"subject": idp[1]})

    def link_everyone(self):
        rows = []
        for row in listed():
            human = self.owners[User.objects.get(username=row["account"]).pk]
            rows.append({"provider": "acme", "subject": self.subject_of(human), "account": row["account"]})
        if rows:
            link_file(as_csv(rows))
            assert "unconfirmed" not in identities("list")
        for human in self.people:
            if self.identity_of(human) and self.subject_of(human) not in Provider.objects.get().denied_subjects:
                claims = {"sub": "unused", self.idp[1]: self.subject_of(human)}
                assert arrive(self.backend, claims).pk == human.account
                assert not human.is_denied

    def confirmation(self):
        if all(each.subject == self.subject_of(self.owners[each.user_id]) for each in Identity.objects.all()):
            identities("confirm", "acme")

    def set_denied(self, subject, is_denied):
        others = [each for each in Provider.objects.get().denied_subjects if each != subject]
        Provider.objects.update(denied_subjects=[*others, subject] if is_denied else others)

    def denial(self):
        human = self.random.choice(self.people)
        identity = self.identity_of(human)
        if identity:
            human.is_denied = not human.is_denied
            self.set_denied(identity.subject, human.is_denied)

    def erasure(self):
        """The person leaves, and a new employee gets their address."""
        human = self.random.choice(self.people)
        identity = self.identity_of(human)
        if identity:
            identities("erase", "acme", identity.subject)
            self.set_denied(identity.subject, False)
            self.people[self.people.index(human)] = Human(human.address)

    def step(self):
        weights = {self.arrival: 12, self.new_idp: 2, self.change_back: 1, self.link_everyone: 1.5}
        weights |= {self.confirmation: 1, self.denial: 1.5, self.erasure: 1}
        self.random.choices(list(weights), list(weights.values()))[0]()


@pytest.mark.parametrize("seed", SEEDS)
def test_nobody_enters_another_persons_account_and_nobody_gets_two(acme, configure, seed):
    configure(HANDOFF_ONLY=True, REMOVE_USER=f"{__name__}.nothing")
    history = History(acme.register(email_domains=DOMAINS), seed)
    for _ in range(STEPS):
        history.step()
    assert history.sign_ins
    assert User.objects.count() == len(history.owners)


def nothing(*arguments):
    pass
