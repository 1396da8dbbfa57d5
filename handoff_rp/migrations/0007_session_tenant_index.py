from django.db import migrations, models

from handoff_rp.migrations._steps import AddIndexOnline


class Migration(migrations.Migration):
    atomic = False
    dependencies = [("handoff_rp", "0006_owed_work")]
    operations = [
        AddIndexOnline("handoffsession", models.Index(fields=["tenant_key"], name="handoff_rp_session_tenant"))
    ]
