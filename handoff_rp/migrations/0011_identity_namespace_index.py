from django.db import migrations, models

from handoff_rp.migrations._steps import AddIndexOnline


class Migration(migrations.Migration):
    atomic = False
    dependencies = [("handoff_rp", "0010_people")]
    operations = [
        AddIndexOnline("identity", models.Index(fields=["provider", "namespace"], name="handoff_rp_identity_namespace"))
    ]
