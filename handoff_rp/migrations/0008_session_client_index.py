from django.db import migrations, models

from handoff_rp.migrations._steps import AddIndexOnline


class Migration(migrations.Migration):
    atomic = False
    dependencies = [("handoff_rp", "0007_session_tenant_index")]
    operations = [
        AddIndexOnline("handoffsession", models.Index(fields=["client_key"], name="handoff_rp_session_client"))
    ]
