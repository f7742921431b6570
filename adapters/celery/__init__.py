"""Celery: the shares of tasks over queues, and each worker's pool size."""
