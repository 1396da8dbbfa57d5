from django.db import migrations, models

from handoff_rp.migrations._steps import AddIndexOnline


class Migration(migrations.Migration):
    atomic = False
    dependencies = [("handoff_rp", "0008_session_client_index")]
    operations = [
        AddIndexOnline(
            "handoffsession", models.Index(fields=["provider", "started_at"], name="handoff_rp_session_provider")
        )
    ]
