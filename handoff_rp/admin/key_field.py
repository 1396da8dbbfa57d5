"""The form field for stored public keys: a list in which each key can be removed, above a box that adds keys.

A partner replaces a key in two steps, so that no token is refused: add the new key, and later remove the old one. The
form submits only those steps and never the whole key set, so it cannot drop a key that someone else has just added.
"""

import dataclasses
import json
from typing import Any

from django import forms
from django.utils.decorators import method_decorator
from django.utils.html import format_html, format_html_join
from django.utils.safestring import SafeString
from django.utils.translation import gettext as _
from django.views.decorators.debug import sensitive_variables

from handoff_rp.internal.jose import key_sets, keys
from handoff_rp.internal.jose.key_sets import KeySet, SkippedKey
from handoff_rp.internal.jose.keys import BadKey, PublicKey
from handoff_rp.internal.provisioning import validation
from handoff_rp.internal.text import digest

_ROW = (
    '<li><span><code>{}</code> &middot; {}<span class="handoff-aside">{}</span></span>'
    '<label><input type="checkbox" name="{}" value="{}" aria-label="{}" autocomplete="off"{}> {}</label></li>'
)


@dataclasses.dataclass(frozen=True)
class KeyEdit:
    """What an operator has submitted: the text of the keys to add, and the checkbox values of the keys to remove."""

    # The operator may have pasted a private key by mistake, so no error report must show the text.
    added: str = dataclasses.field(default="", repr=False)
    removed: frozenset[str] = frozenset()


def _checkbox_value(key: PublicKey | SkippedKey) -> str:
    """Return a value that identifies one entry of a key set. The same key may be listed under several ids."""
    if isinstance(key, SkippedKey):
        return digest(str(key))[:32]
    return digest(key.fingerprint, repr((key.kid, key.x5t, key.algorithms)))[:32]


def _load(jwks: Any) -> KeySet:
    """Return the keys in a ``jwks`` column, which is empty, or may hold anything if the site's own code wrote it."""
    try:
        return key_sets.load(jwks)
    except BadKey:
        return KeySet()


class KeyList(forms.Textarea):
    """The widget of ``PublicKeys``."""

    stored = KeySet()

    def value_from_datadict(self, data: Any, files: Any, name: str) -> KeyEdit:
        removed = forms.CheckboxSelectMultiple().value_from_datadict(data, files, f"{name}_remove")
        return KeyEdit(data.get(name) or "", frozenset(removed or ()))

    @method_decorator(sensitive_variables())
    def render(self, name: str, value: Any, attrs: Any = None, renderer: Any = None) -> SafeString:
        edit = value if isinstance(value, KeyEdit) else KeyEdit()
        box = super().render(name, _text_to_redisplay(edit.added), attrs, renderer)
        listed: list[PublicKey | SkippedKey] = [*self.stored.keys, *self.stored.skipped]
        if not listed:
            return box
        rows = format_html_join("", _ROW, [_row(key, f"{name}_remove", edit) for key in listed])
        return format_html(
            '<div class="handoff-key-list"><ul>{}</ul><div class="handoff-key-add">{}</div>{}</div>',
            rows,
            _("Add a key:"),
            box,
        )


def _row(key: PublicKey | SkippedKey, checkbox_name: str, edit: KeyEdit) -> tuple[str, ...]:
    """Return the values with which ``_ROW`` shows one stored key."""
    key_id = key.kid or key.x5t or _("no id")
    if isinstance(key, SkippedKey):
        kind = _("skipped")
        detail = key.reason
    else:
        kind = key.kind
        detail = _("Fingerprint: %s") % key.fingerprint
    value = _checkbox_value(key)
    checked = " checked" if value in edit.removed else ""
    description = f"{_('Remove')} {key_id}. {detail}"
    return key_id, kind, detail, checkbox_name, value, description, checked, _("Remove")


def _text_to_redisplay(text: str) -> str:
    """Return what the box holds after a refused save. That is the submitted text, unless it may be a private key."""
    if keys.may_show(text):
        return text
    try:
        jwks = validation.PROVIDER["jwks"](text)
    except ValueError:
        return ""
    return json.dumps(jwks, indent=2) if jwks else ""


class PublicKeys(forms.Field):
    """A form field for a ``jwks`` column. Its cleaned value is the stored key set with the operator's edit applied."""

    def __init__(self, **options: Any) -> None:
        widget = KeyList({"rows": 3, "class": "vLargeTextField handoff-code", "spellcheck": "false"})
        super().__init__(required=False, widget=widget, **options)
        self._stored_jwks: Any = None

    def set_stored(self, jwks: Any) -> None:
        """Tell the field which keys the row has now. A form for an existing row must call this."""
        self._stored_jwks = jwks
        self.widget.stored = _load(jwks)

    def has_changed(self, initial: Any, data: Any) -> bool:
        return bool(data.added.strip() or data.removed)

    def to_python(self, value: Any) -> Any:
        if not self.has_changed(None, value):
            return self._stored_jwks
        added_jwks = self._parse(value.added)
        stored = self.widget.stored
        added = _load(added_jwks)
        usable = _edited(stored.keys, added.keys, value.removed)
        skipped = _edited(stored.skipped, added.skipped, value.removed)
        if usable and added_jwks == {"keys": []}:
            raise forms.ValidationError(_("This box only adds keys. To refuse every token, also tick each Remove."))
        if not usable:
            # This is None, unless the operator has entered an empty key set in order to refuse every token.
            return added_jwks
        return key_sets.dump(KeySet(usable, skipped))

    def _parse(self, text: str) -> Any:
        try:
            return validation.PROVIDER["jwks"](text)
        except ValueError as error:
            problem = str(error)
        if not keys.may_show(text):
            problem = _("%s. The box has been emptied, in case it held a secret.") % problem.rstrip(".")
        raise forms.ValidationError(problem)


def _edited(stored: tuple[Any, ...], added: tuple[Any, ...], removed: frozenset[str]) -> tuple[Any, ...]:
    """Return the stored keys without the removed ones, followed by those added keys that are not there already."""
    edited = {_checkbox_value(key): key for key in stored if _checkbox_value(key) not in removed}
    for key in added:
        edited.setdefault(_checkbox_value(key), key)
    return tuple(edited.values())
