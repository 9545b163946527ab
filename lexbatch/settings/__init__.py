"""Every key, declared once, and settings as typed objects. Nothing here is slow to import."""
