"""These scripts run when the documentation is built, and need its dependencies."""

collect_ignore_glob = ["*.py"]
