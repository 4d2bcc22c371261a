"""Measurements that need outside data or packages. Run each as `python -m benchmarks.NAME`."""
