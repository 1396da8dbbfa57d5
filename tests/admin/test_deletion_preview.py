"""The counts on a deletion page, for models of the site's own."""

from django.contrib import admin
from django.db import connection, models
from django.test.utils import isolate_apps

from handoff_rp.admin.deletion import Preview


@isolate_apps("handoff_rp")
def test_a_row_that_refers_to_itself_is_counted_once(site, rf):
    class Folder(models.Model):  # noqa: DJ008
        parent = models.ForeignKey("self", models.CASCADE, null=True)

        class Meta:
            app_label = "handoff_rp"

    with connection.schema_editor() as editor:
        editor.create_model(Folder)
    try:
        folder = Folder.objects.create()
        Folder.objects.update(parent=folder)
        _listed, counts, _permissions, protected = Preview([folder], rf.get("/"), admin.site).for_template(Folder)
    finally:
        with connection.schema_editor() as editor:
            editor.delete_model(Folder)
    assert (counts, protected) == ({"folders": 1}, [])
