from django.conf import settings
from django.db import models


class Report(models.Model):
    tenant_id = models.CharField(max_length=255, db_index=True)
    title = models.CharField(max_length=100)
    approved = models.BooleanField(default=False)

    class Meta:
        ordering = ["pk"]

    def __str__(self) -> str:
        return self.title


class Membership(models.Model):
    """A user's place in a tenant. Most products have such a table, and ``people.py`` keeps this one in step."""

    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    tenant_id = models.CharField(max_length=255)

    class Meta:
        ordering = ["pk"]
        constraints = [models.UniqueConstraint(fields=["tenant_id", "user"], name="one_membership")]

    def __str__(self) -> str:
        return f"{self.user} in {self.tenant_id}"
