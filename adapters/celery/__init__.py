"""Celery: the shares of tasks over queues, and each worker's pool size."""

from trimtab.adapters.celery.router import QueueRouter

__all__ = ["QueueRouter"]
