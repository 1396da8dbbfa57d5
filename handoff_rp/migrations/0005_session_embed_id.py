from django.db import migrations, models

from handoff_rp.migrations._steps import lock


class Migration(migrations.Migration):
    dependencies = [("handoff_rp", "0004_session_email_index")]

    operations = [
        lock("handoff_rp.HandoffSession"),
        migrations.AddField("handoffsession", "embed_id", models.CharField(max_length=16, null=True)),
    ]
