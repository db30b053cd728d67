import sys

# These rest on signals, resource limits and file modes as Linux has them.
collect_ignore = [] if sys.platform == "linux" else ["test_nothing_lost.py", "test_stopped.py"]
