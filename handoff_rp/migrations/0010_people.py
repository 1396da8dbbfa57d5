from django.conf import settings
from django.db import migrations, models

from handoff_rp.migrations._steps import lock


class Migration(migrations.Migration):
    dependencies = [
        ("handoff_rp", "0009_session_provider_index"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="FormerSubject",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("subject", models.TextField()),
                ("key", models.CharField(db_index=True, max_length=64)),
                ("namespace", models.CharField(max_length=16)),
                ("new_key", models.CharField(db_index=True, max_length=64)),
                ("new_namespace", models.CharField(max_length=16)),
                ("until", models.DateTimeField()),
            ],
            options={"default_permissions": ()},
        ),
        migrations.CreateModel(
            name="OwedRemoval",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "user",
                    models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, db_constraint=False, related_name="+"),
                ),
                ("provider", models.CharField(max_length=50)),
                ("tenant_id", models.TextField()),
                ("created_at", models.FloatField(db_index=True)),
            ],
            options={"default_permissions": ()},
        ),
        lock("handoff_rp.Provider", "handoff_rp.Identity", "handoff_rp.UserOrigin", "handoff_rp.AuditEvent"),
        migrations.AddField("auditevent", "namespace", models.CharField(editable=False, max_length=16, null=True)),
        migrations.AddField(
            "provider",
            "email_domains",
            models.JSONField(blank=True, db_default={}, default=dict, verbose_name="e-mail domains"),
        ),
        migrations.AddField("identity", "email", models.TextField(editable=False, null=True)),
        migrations.AddField("identity", "email_issued_at", models.FloatField(editable=False, null=True)),
        migrations.AddField("identity", "email_asserted_at", models.FloatField(editable=False, null=True)),
        migrations.AddField("identity", "name", models.TextField(editable=False, null=True)),
        migrations.AddField(
            "identity", "owns_email", models.BooleanField(db_default=False, default=False, editable=False)
        ),
        migrations.AddField("identity", "namespace", models.CharField(editable=False, max_length=16, null=True)),
        migrations.AddField("identity", "former_namespace", models.CharField(editable=False, max_length=16, null=True)),
        migrations.AddField("identity", "left_at", models.FloatField(editable=False, null=True)),
        migrations.AddField("identity", "removed_tenants", models.JSONField(editable=False, null=True)),
        migrations.AddField("identity", "synced", models.JSONField(editable=False, null=True)),
        migrations.AddField("userorigin", "owns_address", models.BooleanField(db_default=False, default=False)),
        migrations.AddField(
            "userorigin",
            "address_holder",
            models.ForeignKey(
                settings.AUTH_USER_MODEL,
                models.DO_NOTHING,
                db_constraint=False,
                db_index=False,
                null=True,
                related_name="+",
                serialize=False,
            ),
        ),
    ]
