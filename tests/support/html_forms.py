"""What a browser would submit from a page. This needs no Django, so the soak uses it too."""

from html.parser import HTMLParser


class _Controls(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.values, self._open = {}, None
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        name, kind = attrs.get("name"), attrs.get("type")
        if tag == "option" and self._open and ("selected" in attrs or self._open not in self.values):
            self.values[self._open] = attrs["value"]
        if not name or "disabled" in attrs or "__prefix__" in name or kind == "submit":
            return
        if tag in ("select", "textarea"):
            self._open = name
        elif tag == "input" and (kind != "checkbox" or "checked" in attrs):
            self.values[name] = attrs.get("value", "on" if kind == "checkbox" else "")

    def handle_data(self, data):
        if self._open and self.lasttag == "textarea":
            self.values[self._open] = data.removeprefix("\n").replace("\n", "\r\n")

    def handle_endtag(self, tag):
        if tag in ("select", "textarea"):
            self._open = None


def controls(response):
    return _Controls(response.text).values
