"""User models unlike Django's own."""

import uuid

from django.contrib.auth.base_user import AbstractBaseUser, BaseUserManager
from django.contrib.auth.models import AbstractUser
from django.db import models
from django.db.models.functions import Lower


class ByEmail(AbstractBaseUser):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    email = models.EmailField(unique=True)
    name = models.CharField(max_length=10)
    objects = BaseUserManager()
    USERNAME_FIELD = "email"


class WithoutGroups(AbstractUser):
    id = models.AutoField(primary_key=True)
    groups = user_permissions = None


class ByKeyAlone(AbstractBaseUser):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    objects = BaseUserManager()
    USERNAME_FIELD = "id"


class ByShortHandle(AbstractBaseUser):
    id = models.AutoField(primary_key=True)
    handle = models.CharField(max_length=16, unique=True)
    email = models.EmailField()
    objects = BaseUserManager()
    USERNAME_FIELD = "handle"

    class Meta:
        constraints = [models.UniqueConstraint(Lower("email"), name="one_address")]


class Party(models.Model):
    id = models.AutoField(primary_key=True)
    name = models.CharField(max_length=100)

    def __str__(self):
        return self.name


class WithParentTable(Party, AbstractBaseUser):
    handle = models.CharField(max_length=50, unique=True)
    objects = BaseUserManager()
    USERNAME_FIELD = "handle"
