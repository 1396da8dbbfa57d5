"""Every patch of Django, and every use of its private parts."""
