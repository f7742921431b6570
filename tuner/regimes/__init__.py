"""Classes of workload, and the best setting for each."""
