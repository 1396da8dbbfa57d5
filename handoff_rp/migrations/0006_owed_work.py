from django.db import migrations, models

import handoff_rp.models.revocation
from handoff_rp.migrations._steps import lock


class Migration(migrations.Migration):
    dependencies = [("handoff_rp", "0005_session_embed_id")]

    operations = [
        migrations.CreateModel(
            name="OwedWork",
            fields=[
                (
                    "id",
                    models.CharField(
                        default=handoff_rp.models.revocation.random_id, max_length=32, primary_key=True, serialize=False
                    ),
                ),
                ("kind", models.CharField(max_length=20)),
                ("provider", models.CharField(max_length=50, null=True)),
                ("details", models.JSONField()),
                ("created_at", models.FloatField()),
                ("dated_at", models.FloatField(null=True)),
                ("position", models.CharField(blank=True, max_length=64)),
            ],
            options={"default_permissions": ()},
        ),
        migrations.AlterModelOptions(
            "client", {"base_manager_name": "objects", "verbose_name": "client", "verbose_name_plural": "clients"}
        ),
        migrations.AlterModelOptions(
            "provider", {"base_manager_name": "objects", "verbose_name": "provider", "verbose_name_plural": "providers"}
        ),
        lock("handoff_rp.HandoffSession"),
        migrations.AddField("handoffsession", "tenant_key", models.BigIntegerField(null=True)),
        migrations.AddField("handoffsession", "client_key", models.BigIntegerField(null=True)),
    ]
