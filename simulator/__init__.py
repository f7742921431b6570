"""Virtual-time systems, workloads and log readers. Nothing here is public API."""
